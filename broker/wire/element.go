// Package wire reads and writes the XML of an XMPP stream (RFC 6120 §4, §11).
//
// A Reader frames the stream into stanzas, within limits, and refuses all that
// is not namespace-well-formed. Each Element keeps the bytes it was read from,
// so that a payload can be passed on untouched. A Buffer writes XML in which
// every value is escaped.
package wire

import (
	"bytes"
	"encoding/xml"
	"slices"
	"strings"
)

// Namespaces that framing and errors depend on.
const (
	NSStream       = "http://etherx.jabber.org/streams"
	NSClient       = "jabber:client"
	NSServer       = "jabber:server"
	NSStreamErrors = "urn:ietf:params:xml:ns:xmpp-streams"
	NSStanzaErrors = "urn:ietf:params:xml:ns:xmpp-stanzas"
	NSPubSub       = "http://jabber.org/protocol/pubsub"
	NSPubSubEvent  = NSPubSub + "#event"

	nsXML   = "http://www.w3.org/XML/1998/namespace"
	nsXMLNS = "http://www.w3.org/2000/xmlns/"
)

// Element is a parsed XML element. Its look-up methods accept a nil receiver, so
// that a path can be followed without a check at each step.
type Element struct {
	Name   xml.Name
	Prefix string
	// Children is empty for the payload of a pubsub item, which is checked but
	// otherwise left as bytes.
	Children []*Element

	attrs    []attribute
	declared []binding
	text     []byte
	parent   *Element
	source   *[]byte // the whole stanza
	// Offsets into source: of the start tag, the content, the end tag, and past it.
	start, innerStart, innerEnd, end int
	// inheritsDefault is set on a payload in which some element is in the
	// default namespace that an ancestor of the payload declared.
	inheritsDefault bool
}

type attribute struct {
	prefix, space, local, value string
}

// binding is a namespace declaration. The default namespace has no prefix.
type binding struct {
	prefix, uri string
}

// Is reports whether the element has the given name.
func (e *Element) Is(space, local string) bool {
	return e != nil && e.Name.Local == local && e.Name.Space == space
}

// Lookup returns the attribute with the given namespace and name.
func (e *Element) Lookup(space, local string) (value string, found bool) {
	if e != nil {
		for _, a := range e.attrs {
			if a.local == local && a.space == space {
				return a.value, true
			}
		}
	}
	return "", false
}

// Attr returns the value of an attribute that has no namespace, or "".
func (e *Element) Attr(local string) string {
	value, _ := e.Lookup("", local)
	return value
}

// First returns the first child, or nil.
func (e *Element) First() *Element {
	if e == nil || len(e.Children) == 0 {
		return nil
	}
	return e.Children[0]
}

// Child returns the first child with the given name, or nil.
func (e *Element) Child(space, local string) *Element {
	if e != nil {
		for _, c := range e.Children {
			if c.Is(space, local) {
				return c
			}
		}
	}
	return nil
}

// All returns the children with the given name.
func (e *Element) All(space, local string) []*Element {
	if e == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(e.Children), func(c *Element) bool { return !c.Is(space, local) })
}

// Text returns the character data directly inside the element.
func (e *Element) Text() string {
	if e == nil {
		return ""
	}
	return string(e.text)
}

// Raw returns the bytes that the element was read from.
func (e *Element) Raw() []byte { return (*e.source)[e.start:e.end:e.end] }

// Detached is Raw for keeping: it does not hold on to a much larger stanza.
func (e *Element) Detached() []byte {
	if raw := e.Raw(); len(*e.source) <= len(raw)+len(raw)/4+512 {
		return raw
	}
	return bytes.Clone(e.Raw())
}

// Inner returns the bytes between the element's tags.
func (e *Element) Inner() []byte { return (*e.source)[e.innerStart:e.innerEnd:e.innerEnd] }

// DefaultNamespace returns the default namespace that the element itself declares.
func (e *Element) DefaultNamespace() (uri string, declared bool) {
	for _, b := range e.declared {
		if b.prefix == "" {
			return b.uri, true
		}
	}
	return "", false
}

// inScope returns the innermost declaration of each prefix, from e outwards.
func (e *Element) inScope() []binding {
	var scope []binding
	for ; e != nil; e = e.parent {
		for _, b := range e.declared {
			if !slices.ContainsFunc(scope, func(inner binding) bool { return inner.prefix == b.prefix }) {
				scope = append(scope, b)
			}
		}
	}
	return scope
}

// streamPrefix is declared by every stream that this package's users open.
var streamPrefix = binding{"stream", NSStream}

// spells reports whether the element's bytes hold what could be a name with the prefix.
func (e *Element) spells(prefix string) bool {
	for rest := e.Raw(); ; {
		before, after, found := bytes.Cut(rest, []byte(prefix+":"))
		if !found {
			return false
		} else if len(before) > 0 && !isLetter(before[len(before)-1]) && len(after) > 0 && !isSpace(after[0]) {
			return true
		}
		rest = after
	}
}

// Inherited returns the namespace declarations that a payload takes from its
// ancestors, as attributes. Put on any element that encloses Raw, they preserve
// its meaning. Prefixes are kept even if no name has them, because one may be used
// inside a value, as in xsi:type.
func (e *Element) Inherited() string {
	return e.inherited(func(in binding) bool { return in != streamPrefix || e.spells(in.prefix) })
}

func (e *Element) inherited(keep func(binding) bool) string {
	_, ownDefault := e.DefaultNamespace()
	var b Buffer
	for _, in := range e.parent.inScope() {
		enclosing := in.uri == NSPubSub || in.uri == NSPubSubEvent
		if in.prefix != "" && keep(in) || in.prefix == "" && !ownDefault && (e.inheritsDefault || !enclosing) {
			b.declare(in)
		}
	}
	return string(b)
}

// DeclaresDefault reports whether the result of Inherited sets the default namespace.
func DeclaresDefault(inherited string) bool {
	// A namespace name holds no space, so this cannot match inside a value.
	return strings.Contains(inherited, " xmlns=")
}

// FreePrefix returns a prefix, starting with want, that inherited does not declare.
func FreePrefix(inherited, want string) string {
	for strings.Contains(inherited, " xmlns:"+want+"=") {
		want += "_"
	}
	return want
}

// Standalone returns a payload as a document of its own: its exact bytes, with
// the inherited declarations that its root does not override added to the root.
func Standalone(raw []byte, inherited string) ([]byte, error) {
	if inherited == "" {
		return raw, nil
	}
	outer, err := Parse(slices.Concat([]byte("<outer"+inherited+">"), raw, []byte("</outer>")))
	if err != nil {
		return nil, err
	}
	root := outer.First()
	nameEnd := 1 + len(root.qualifiedName())
	b := Buffer(slices.Clone(raw[:nameEnd]))
	for _, in := range outer.declared {
		if !slices.ContainsFunc(root.declared, func(own binding) bool { return own.prefix == in.prefix }) {
			b.declare(in)
		}
	}
	return append(b, raw[nameEnd:]...), nil
}

func (e *Element) qualifiedName() string { return qualify(e.Prefix, e.Name.Local) }

func qualify(prefix, local string) string {
	if prefix == "" {
		return local
	}
	return prefix + ":" + local
}

// UsedInherited is Inherited without the prefixes that the payload never spells.
func (e *Element) UsedInherited() string {
	return e.inherited(func(in binding) bool { return e.spells(in.prefix) })
}
