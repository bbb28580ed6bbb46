package wire

import (
	"bytes"
	"encoding/xml"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// parser builds one stanza from raw tokens. encoding/xml checks the syntax of
// each token, bar a few faults; the parser checks those, nesting and namespaces.
type parser struct {
	reader  *Reader
	decoder *xml.Decoder
	readErr error
	raw     []byte

	root  *Element
	open  []openTag
	scope []binding // innermost last
	// payload is the pubsub payload being read, and payloadScope the length of
	// scope outside it.
	payload      *Element
	payloadScope int
}

type openTag struct {
	name    xml.Name // as written: Space is the prefix
	scope   int      // the length of scope outside the element
	element *Element // nil inside a payload
}

func (p *parser) consume(token xml.Token, raw []byte) error {
	end := int(p.decoder.InputOffset())
	switch t := token.(type) {
	case xml.StartElement:
		if err := checkStartTag(raw); err != nil {
			return err
		}
		return p.startElement(t, end-len(raw), end)
	case xml.EndElement:
		return p.endElement(t, end-len(raw), end)
	case xml.CharData:
		if len(p.open) == 0 {
			break
		}
		if e := p.open[len(p.open)-1].element; e != nil {
			e.text = append(e.text, t...)
		}
		if bytes.HasPrefix(raw, []byte("<![CDATA[")) {
			return nil
		}
		return checkReferences(raw)
	}
	return unexpected(token)
}

func (p *parser) startElement(t xml.StartElement, start, end int) error {
	if len(p.open) == MaxDepth {
		return StreamErrorf("policy-violation", "elements are nested deeper than the limit of %d", MaxDepth)
	}
	if len(t.Attr) > MaxAttributes {
		return StreamErrorf("policy-violation", "an element has more than the limit of %d attributes", MaxAttributes)
	}
	tag := openTag{name: t.Name, scope: len(p.scope)}
	if err := p.declare(t.Attr); err != nil {
		return err
	}
	space, at, err := p.resolve(t.Name)
	if err != nil {
		return err
	}
	attrs, err := p.attributes(t.Attr)
	if err != nil {
		return err
	}
	if p.payload == nil {
		tag.element = &Element{
			Name: xml.Name{Space: space, Local: t.Name.Local}, Prefix: t.Name.Space,
			attrs: attrs, declared: slices.Clone(p.scope[tag.scope:]), start: start, innerStart: end,
		}
		p.attach(tag)
	}
	if p.payload != nil && t.Name.Space == "" && at < p.payloadScope {
		p.payload.inheritsDefault = true
	}
	p.open = append(p.open, tag)
	return nil
}

func (p *parser) attach(tag openTag) {
	e := tag.element
	if p.root == nil {
		p.root, e.parent, e.source = e, p.reader.header, new([]byte)
		return
	}
	e.parent, e.source = p.open[len(p.open)-1].element, p.root.source
	e.parent.Children = append(e.parent.Children, e)
	if e.parent.Is(NSPubSub, "item") || e.parent.Is(NSPubSubEvent, "item") {
		p.payload, p.payloadScope = e, tag.scope
	}
}

func (p *parser) endElement(t xml.EndElement, start, end int) error {
	if len(p.open) == 0 {
		if h := p.reader.header; h != nil && t.Name == (xml.Name{Space: h.Prefix, Local: h.Name.Local}) {
			return ErrClosed
		}
		return illFormed("</%.50s> closes nothing", qualify(t.Name.Space, t.Name.Local))
	}
	tag := p.open[len(p.open)-1]
	if t.Name != tag.name {
		return illFormed("<%.50s> is closed by </%.50s>", qualify(tag.name.Space, tag.name.Local), qualify(t.Name.Space, t.Name.Local))
	}
	p.open, p.scope = p.open[:len(p.open)-1], p.scope[:tag.scope]
	if tag.element != nil {
		tag.element.innerEnd, tag.element.end = start, end
		p.payload = nil
	}
	return nil
}

// declare brings an element's declarations into scope (Namespaces in XML §3).
func (p *parser) declare(attrs []xml.Attr) error {
	outer := len(p.scope)
	for _, a := range attrs {
		prefix, ok := declaredPrefix(a.Name)
		if !ok {
			continue
		}
		switch {
		case prefix != "" && (a.Value == "" || !isLocalName(prefix)),
			prefix == "xmlns", a.Value == nsXMLNS, (prefix == "xml") != (a.Value == nsXML):
			return illFormed("prefix %.50q cannot be bound to %.100q", prefix, a.Value)
		case strings.ContainsAny(a.Value, " \t\r\n{}"):
			// No URI holds these, and expat stops at the one it joins names with.
			return illFormed("namespace %.100q is not a URI", a.Value)
		case slices.ContainsFunc(p.scope[outer:], func(b binding) bool { return b.prefix == prefix }):
			return illFormed("prefix %.50q is declared twice on one element", prefix)
		case len(p.scope) == MaxDeclarations+p.reader.slack:
			return StreamErrorf("policy-violation", "more than the limit of %d namespace declarations are in scope", MaxDeclarations)
		}
		p.scope = append(p.scope, binding{prefix, a.Value})
	}
	return nil
}

func declaredPrefix(name xml.Name) (prefix string, isDeclaration bool) {
	if name.Space == "xmlns" {
		return name.Local, true
	}
	return "", name == xml.Name{Local: "xmlns"}
}

// resolve returns the namespace of a name and the index of its binding, or -1.
func (p *parser) resolve(name xml.Name) (space string, at int, err error) {
	if !isLocalName(name.Local) {
		return "", 0, illFormed("%.50q is not a qualified name", qualify(name.Space, name.Local))
	}
	for i, b := range slices.Backward(p.scope) {
		if b.prefix == name.Space {
			return b.uri, i, nil
		}
	}
	switch name.Space {
	case "":
		return "", -1, nil
	case "xml":
		return nsXML, -1, nil
	default:
		return "", 0, illFormed("prefix %.50q is not declared", name.Space)
	}
}

func (p *parser) attributes(written []xml.Attr) ([]attribute, error) {
	var attrs []attribute
	for _, a := range written {
		if _, ok := declaredPrefix(a.Name); ok {
			continue
		}
		space, _, err := p.resolve(a.Name)
		if err != nil {
			return nil, err
		}
		if a.Name.Space == "" {
			space = "" // the default namespace does not apply to attributes
		}
		if slices.ContainsFunc(attrs, func(b attribute) bool { return b.local == a.Name.Local && b.space == space }) {
			return nil, illFormed("attribute %.50q is given twice", a.Name.Local)
		}
		if attrs == nil {
			attrs = make([]attribute, 0, len(written))
		}
		attrs = append(attrs, attribute{a.Name.Space, space, a.Name.Local, a.Value})
	}
	return attrs, nil
}

// isLocalName checks what the decoder does not: that the part of a name after
// its colon could start a name, and holds no other colon.
func isLocalName(name string) bool {
	if name == "" || strings.Contains(name, ":") {
		return false
	}
	if c := name[0]; c < utf8.RuneSelf {
		return c == '_' || isLetter(c)
	}
	first, _ := utf8.DecodeRuneInString(name)
	_, err := xml.NewDecoder(strings.NewReader("<" + string(first) + "/>")).RawToken()
	return err == nil
}

// checkStartTag refuses attributes that have no space between them.
func checkStartTag(tag []byte) error {
	for rest := tag; ; {
		open := bytes.IndexAny(rest, `'"`)
		if open < 0 {
			return checkReferences(tag)
		}
		rest = rest[open+1+bytes.IndexByte(rest[open+1:], rest[open])+1:]
		if next := rest[0]; next != '>' && next != '/' && !isSpace(next) {
			return illFormed("attributes must be separated by white space")
		}
	}
}

// checkReferences refuses references to surrogates, which the decoder turns into U+FFFD.
func checkReferences(raw []byte) error {
	for {
		_, after, found := bytes.Cut(raw, []byte("&#"))
		if !found {
			return nil
		}
		digits, rest, _ := bytes.Cut(after, []byte(";"))
		base := 10
		if hex, ok := bytes.CutPrefix(digits, []byte("x")); ok {
			digits, base = hex, 16
		}
		if n, err := strconv.ParseInt(string(digits), base, 32); err != nil || !IsChar(rune(n)) {
			return illFormed("a character reference names no XML character")
		}
		raw = rest
	}
}

func illFormed(format string, args ...any) error {
	return StreamErrorf("not-well-formed", format, args...)
}
