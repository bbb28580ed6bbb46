package pubsub

import (
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const nsForms = "jabber:x:data"

// field is one field of a data form (XEP-0004).
type field struct {
	name, kind, label string
	values, options   []string
	required          bool
}

func writeForm(b *wire.Buffer, kind, formType string, fields []field) {
	b.Open("x", "xmlns", nsForms, "type", kind)
	b.Open("field", "var", "FORM_TYPE", "type", "hidden").Leaf("value", formType).Close("field")
	for _, f := range fields {
		b.Open("field", "var", f.name, "type", f.kind, "label", f.label)
		if f.required {
			b.Empty("required")
		}
		for _, value := range f.values {
			b.Leaf("value", value)
		}
		if kind == "form" {
			for _, option := range f.options {
				b.Open("option", "label", strings.TrimPrefix(option, catalogPrefix)).Leaf("value", option).Close("option")
			}
		}
		b.Close("field")
	}
	b.Close("x")
}

// submission is the fields of a submitted form, in order, without FORM_TYPE.
type submission []field

// readForm reads the form inside parent. A form that is absent or cancelled
// gives no fields.
func readForm(parent *wire.Element, formType string) (submission, error) {
	form := parent.Child(nsForms, "x")
	if form == nil || form.Attr("type") == "cancel" {
		return nil, nil
	}
	var fields submission
	for _, element := range form.All(nsForms, "field") {
		f := field{name: element.Attr("var")}
		for _, value := range element.All(nsForms, "value") {
			if value.Text() != "" {
				f.values = append(f.values, value.Text())
			}
		}
		if f.name != "FORM_TYPE" {
			fields = append(fields, f)
		} else if strings.TrimSpace(f.value()) != formType {
			return nil, badRequest("", "the form's FORM_TYPE must be "+formType)
		}
	}
	return fields, nil
}

func (f field) value() string {
	if len(f.values) == 0 {
		return ""
	}
	return f.values[0]
}

func (s submission) value(name string) string {
	for _, f := range s {
		if f.name == name {
			return f.value()
		}
	}
	return ""
}

// one is the values of a field that has at most one.
func one(value string) []string {
	if value == "" {
		return nil
	}
	return []string{value}
}

func flag(on bool) []string {
	if on {
		return one("1")
	}
	return one("0")
}
