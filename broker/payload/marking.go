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

// Marking is what a payload says of its own sensitivity.
type Marking struct {
	// Highest names its highest TLP marking, and is empty if it has none.
	Highest string
	// Partial is set if some incident or object in it has none of its own.
	Partial bool
}

// Marking reads a valid IODEF or STIX payload. A marking that cannot be read is an error.
func (t Type) Marking(root *wire.Element) (m Marking, err error) {
	switch t {
	case IODEF:
		err = m.scanIODEF(root.Raw())
	case STIX:
		document := root.Text()
		err = m.scanSTIX(document)
		m.Partial = m.Highest == "" || !markedThroughout(document)
	}
	return m, err
}

func (m *Marking) raise(name string) {
	if slices.Index(tlpOrder, name) > slices.Index(tlpOrder, m.Highest) {
		m.Highest = name
	}
}

func tlpNamed(word string) string {
	return tlpWords[strings.TrimPrefix(strings.ToLower(strings.TrimSpace(word)), "tlp:")]
}

func (m *Marking) scanIODEF(document []byte) error {
	decoder := xml.NewDecoder(bytes.NewReader(document))
	for depth, incidents := 0, 1; ; {
		token, err := decoder.RawToken()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		switch element := token.(type) {
		case xml.EndElement:
			depth--
		case xml.StartElement:
			name, err := restriction(element)
			if err != nil {
				return err
			}
			// A restriction covers its own element. A document's children are the incidents.
			if depth++; depth == 1 && element.Name.Local == "IODEF-Document" {
				incidents = 2
			}
			m.Partial = m.Partial || depth == incidents && name == ""
			m.raise(name)
		}
	}
}

func restriction(element xml.StartElement) (string, error) {
	var own Marking
	for _, a := range element.Attr {
		if a.Name.Space == "xmlns" || a.Name.Local != "restriction" && a.Name.Local != "ext-restriction" {
			continue
		}
		name := tlpNamed(a.Value)
		if name == "" && a.Name.Local == "restriction" && !slices.Contains([]string{"default", "ext-value"}, strings.TrimSpace(a.Value)) {
			return "", fmt.Errorf("restriction %.50q is not a value that RFC 7970 §3.3.1 defines", a.Value)
		}
		own.raise(name)
	}
	return own.Highest, nil
}

// scanSTIX goes by tokens and not by structure, so that neither nesting nor a
// repeated key can hide a marking. It finds the fixed identifiers anywhere, and
// the "tlp" and "tlp_2_0" members of marking definitions that have other ones.
func (m *Marking) scanSTIX(document string) error {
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

// markedThroughout reports whether a STIX object, or each in a bundle, has one of
// the fixed TLP markings as a whole.
func markedThroughout(document string) bool {
	type object struct {
		Type     string   `json:"type"`
		Markings []string `json:"object_marking_refs"`
	}
	var top struct {
		object
		Objects []object `json:"objects"`
	}
	if json.Unmarshal([]byte(document), &top) != nil {
		return false
	}
	if top.Type != "bundle" {
		top.Objects = []object{top.object}
	}
	isTLP := func(id string) bool { return stixMarkings[strings.ToLower(id)] != "" }
	return !slices.ContainsFunc(top.Objects, func(o object) bool { return o.Type != "marking-definition" && !slices.ContainsFunc(o.Markings, isTLP) })
}
