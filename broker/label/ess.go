package label

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Upper bounds from RFC 2634 §3.2.
const (
	maxClassification = 256
	maxCategories     = 64
)

var errNotESS = errors.New("not a DER-encoded ESS security label (RFC 2634 §3.2)")

// ess is the part of an ESS security label that decides access. The privacy
// mark is left out: RFC 2634 §3.3.3 says it is not for access control.
type ess struct {
	policy         x509.OID
	classification int      // 0, unmarked, when the label has none
	categories     [][]byte // the DER of each, sorted, without repeats
}

// parseESS reads base64 with or without padding and white space.
func parseESS(text string) (ess, error) {
	compact := strings.TrimRight(strings.Join(strings.Fields(text), ""), "=")
	der, err := base64.RawStdEncoding.DecodeString(compact)
	if err != nil {
		return ess{}, errors.New("an ESS security label must be base64")
	}
	input := cryptobyte.String(der)
	var fields cryptobyte.String
	if !input.ReadASN1(&fields, asn1.SET) || !input.Empty() {
		return ess{}, errNotESS
	}
	// The label is a SET, so its fields are told apart by tag, not position.
	var e ess
	seen := map[asn1.Tag]bool{}
	for !fields.Empty() {
		var field cryptobyte.String
		var tag asn1.Tag
		if !fields.ReadAnyASN1Element(&field, &tag) || seen[tag] || !e.readField(tag, field) {
			return ess{}, errNotESS
		}
		seen[tag] = true
	}
	if !seen[asn1.OBJECT_IDENTIFIER] {
		return ess{}, errors.New("the ESS security label names no security policy")
	}
	return e, nil
}

func (e *ess) readField(tag asn1.Tag, field cryptobyte.String) bool {
	var body cryptobyte.String
	switch tag {
	case asn1.OBJECT_IDENTIFIER:
		return field.ReadASN1(&body, tag) && e.policy.UnmarshalBinary(body) == nil
	case asn1.INTEGER:
		return field.ReadASN1Integer(&e.classification) && e.classification >= 0 && e.classification <= maxClassification
	case asn1.PrintableString, asn1.UTF8String:
		return true
	case asn1.SET:
		return field.ReadASN1(&body, tag) && e.readCategories(body)
	default:
		return false
	}
}

func (e *ess) readCategories(set cryptobyte.String) bool {
	for !set.Empty() {
		var category cryptobyte.String
		if len(e.categories) == maxCategories || !set.ReadASN1Element(&category, asn1.SEQUENCE) {
			return false
		}
		e.categories = append(e.categories, category)
	}
	slices.SortFunc(e.categories, bytes.Compare)
	e.categories = slices.CompactFunc(e.categories, bytes.Equal)
	return len(e.categories) > 0
}

// der is the one encoding that every spelling of the label shares.
func (e ess) der() []byte {
	oid, _ := e.policy.MarshalBinary() // it only copies
	var b cryptobyte.Builder
	b.AddASN1(asn1.SET, func(b *cryptobyte.Builder) {
		if e.classification != 0 {
			b.AddASN1Int64(int64(e.classification))
		}
		b.AddASN1(asn1.OBJECT_IDENTIFIER, func(b *cryptobyte.Builder) { b.AddBytes(oid) })
		if len(e.categories) > 0 {
			b.AddASN1(asn1.SET, func(b *cryptobyte.Builder) { b.AddBytes(bytes.Join(e.categories, nil)) })
		}
	})
	return b.BytesOrPanic()
}

func (e ess) String() string {
	return fmt.Sprintf("classification %d with %d categories under policy %s", e.classification, len(e.categories), e.policy)
}
