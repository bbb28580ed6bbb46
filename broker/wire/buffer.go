package wire

import (
	"slices"
	"unicode/utf8"
)

// Buffer accumulates XML. Names are written as given and must be constants;
// values are escaped. Attributes are name, value pairs, and one whose value is
// empty is left out.
type Buffer []byte

// Begin writes a start tag up to, but without, its closing bracket.
func (b *Buffer) Begin(name string, attrs ...string) *Buffer {
	return b.Raw("<").Raw(name).Attrs(attrs...)
}

// Attrs adds attributes to the start tag that Begin left open.
func (b *Buffer) Attrs(attrs ...string) *Buffer {
	for i := 0; i < len(attrs); i += 2 {
		if attrs[i+1] != "" {
			b.attr(attrs[i], attrs[i+1])
		}
	}
	return b
}

func (b *Buffer) attr(name, value string) {
	b.Raw(" ").Raw(name).Raw("='").escape(value, true).Raw("'")
}

func (b *Buffer) declare(in binding) {
	if in.prefix == "" {
		b.attr("xmlns", in.uri)
	} else {
		b.attr("xmlns:"+in.prefix, in.uri)
	}
}

// Open writes a start tag.
func (b *Buffer) Open(name string, attrs ...string) *Buffer { return b.Begin(name, attrs...).Raw(">") }

// Empty writes an element without content.
func (b *Buffer) Empty(name string, attrs ...string) *Buffer {
	return b.Begin(name, attrs...).Raw("/>")
}

// Leaf writes an element that holds only text.
func (b *Buffer) Leaf(name, text string, attrs ...string) *Buffer {
	return b.Open(name, attrs...).escape(text, false).Close(name)
}

// Close writes the end tags of the named elements, in order.
func (b *Buffer) Close(names ...string) *Buffer {
	for _, name := range names {
		b.Raw("</").Raw(name).Raw(">")
	}
	return b
}

// Raw writes markup as it is.
func (b *Buffer) Raw(markup string) *Buffer {
	*b = append(*b, markup...)
	return b
}

// Append writes markup as it is.
func (b *Buffer) Append(markup []byte) *Buffer {
	*b = append(*b, markup...)
	return b
}

// Readdress writes a stanza that was read from one stream for sending on
// another. It gets the given addresses and the declarations it inherited, and
// takes on the content namespace of the new stream (RFC 6120 §4.8.3). Children
// for which drop reports true are left out. The end tag is not written, so that
// the caller can add children.
func (b *Buffer) Readdress(stanza *Element, from, to string, drop func(*Element) bool) *Buffer {
	b.Begin(stanza.Name.Local, "from", from, "to", to)
	for _, in := range stanza.inScope() {
		if in.prefix != "" && in != streamPrefix {
			b.declare(in)
		}
	}
	for _, a := range stanza.attrs {
		if a.prefix != "" || !slices.Contains([]string{"from", "to"}, a.local) {
			b.attr(qualify(a.prefix, a.local), a.value)
		}
	}
	if _, own := stanza.Lookup(nsXML, "lang"); !own { // RFC 6120 §8.1.5
		language, _ := stanza.parent.Lookup(nsXML, "lang")
		b.Attrs("xml:lang", language)
	}
	b.Raw(">")
	for _, child := range stanza.Children {
		if !drop(child) {
			b.Append(child.Raw())
		}
	}
	return b
}

func (b *Buffer) escape(text string, inAttribute bool) *Buffer {
	clean := 0
	for i, r := range text {
		var escaped string
		switch {
		case r == '<':
			escaped = "&lt;"
		case r == '>':
			escaped = "&gt;"
		case r == '&':
			escaped = "&amp;"
		case r == '\r':
			escaped = "&#13;"
		case inAttribute && r == '\'':
			escaped = "&apos;"
		case inAttribute && r == '\n':
			escaped = "&#10;"
		case inAttribute && r == '\t':
			escaped = "&#9;"
		case r == utf8.RuneError || !IsChar(r):
			escaped = "\uFFFD"
		default:
			continue
		}
		_, size := utf8.DecodeRuneInString(text[i:])
		b.Raw(text[clean:i]).Raw(escaped)
		clean = i + size
	}
	return b.Raw(text[clean:])
}

// IsChar reports whether XML 1.0 can carry r.
func IsChar(r rune) bool {
	return r >= 0x20 && r <= 0xD7FF || r == '\t' || r == '\n' || r == '\r' ||
		r >= 0xE000 && r <= 0xFFFD || r >= 0x10000 && r <= utf8.MaxRune
}
