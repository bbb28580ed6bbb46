package payload

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

var tlpOrder = []string{label.TLPClear, label.TLPGreen, label.TLPAmber, label.TLPAmberStrict, label.TLPRed}

// tlpWords maps the values of IODEF's restriction attribute (RFC 7970 §3.3.1),
// which defines the colours as equal to the words, and STIX's TLP names.
var tlpWords = map[string]string{
	"white": label.TLPClear, "clear": label.TLPClear, "public": label.TLPClear,
	"green": label.TLPGreen, "partner": label.TLPGreen,
	"amber": label.TLPAmber, "need-to-know": label.TLPAmber,
	"amber+strict": label.TLPAmberStrict,
	"red":          label.TLPRed, "private": label.TLPRed,
}

// stixMarkings are the fixed identifiers of TLP 1.0 (STIX 2.1 §7.2.1.4) and TLP 2.0.
var stixMarkings = map[string]string{
	"marking-definition--613f2e26-407d-48c7-9eca-b8e91df99dc9": label.TLPClear,
	"marking-definition--34098fce-860f-48ae-8e50-ebd3cc5e41da": label.TLPGreen,
	"marking-definition--f88d31f6-486f-44da-b317-01333bde0b82": label.TLPAmber,
	"marking-definition--5e57c739-391a-4eb3-b6be-7d15ca92d5ed": label.TLPRed,
	"marking-definition--94868c89-83c2-464b-929b-a1a8aa3c8487": label.TLPClear,
	"marking-definition--bab4a63c-aed9-4cf5-a766-dfca5abac2bb": label.TLPGreen,
	"marking-definition--55d920b0-5e8b-4f79-9ee9-91f868d9b421": label.TLPAmber,
	"marking-definition--939a9414-2ddd-4d32-a0cd-375ea402b003": label.TLPAmberStrict,
	"marking-definition--e828b379-4e03-4974-9ac4-e53a884c97c1": label.TLPRed,
}

// Marking returns the name of the highest TLP marking inside a valid IODEF or
// STIX payload, or "" if it has none. A marking that cannot be read is an error.
func (t Type) Marking(root *wire.Element) (string, error) {
	var m highest
	var err error
	switch t {
	case IODEF:
		err = m.scanIODEF(root.Raw())
	case STIX:
		err = m.scanSTIX(root.Text())
	}
	return string(m), err
}

type highest string

func (m *highest) raise(name string) {
	if slices.Index(tlpOrder, name) > slices.Index(tlpOrder, string(*m)) {
		*m = highest(name)
	}
}

func tlpNamed(word string) string {
	return tlpWords[strings.TrimPrefix(strings.ToLower(strings.TrimSpace(word)), "tlp:")]
}

func (m *highest) scanIODEF(document []byte) error {
	decoder := xml.NewDecoder(bytes.NewReader(document))
	for {
		token, err := decoder.RawToken()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		start, _ := token.(xml.StartElement)
		for _, a := range start.Attr {
			if a.Name.Space == "xmlns" || a.Name.Local != "restriction" && a.Name.Local != "ext-restriction" {
				continue
			}
			name := tlpNamed(a.Value)
			if name == "" && a.Name.Local == "restriction" && !slices.Contains([]string{"default", "ext-value"}, strings.TrimSpace(a.Value)) {
				return fmt.Errorf("restriction %.50q is not a value that RFC 7970 §3.3.1 defines", a.Value)
			}
			m.raise(name)
		}
	}
}

// scanSTIX goes by tokens and not by structure, so that neither nesting nor a
// repeated key can hide a marking. It finds the fixed identifiers anywhere, and
// the "tlp" and "tlp_2_0" members of marking definitions that have other ones.
func (m *highest) scanSTIX(document string) error {
	decoder := json.NewDecoder(strings.NewReader(document))
	decoder.UseNumber()
	for previous := ""; ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		text, _ := token.(string)
		m.raise(stixMarkings[strings.ToLower(text)])
		if previous == "tlp" || previous == "tlp_2_0" {
			m.raise(tlpNamed(text))
		}
		previous = text
	}
}
