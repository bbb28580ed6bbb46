// Package payload knows the kinds of content that a Topic can carry: how each is
// contained in XML, what makes one valid, and where it keeps its TLP marking.
package payload

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// Type is a Topic's payload type: one of the constants, or an XML namespace.
type Type string

// The payload types that have a name.
const (
	IODEF Type = "IODEF"
	STIX  Type = "STIX"
	JSON  Type = "JSON"
	SET   Type = "SET"
)

// The namespaces of the named types' root elements.
const (
	NSIODEF = "urn:ietf:params:xml:ns:iodef-2.0"
	NSJSON  = "urn:xmpp:json:0" // XEP-0335
	NSSET   = "https://xmppgrid.dev/protocol/set"
)

// ParseType reads a type's name or its namespace.
func ParseType(text string) (Type, error) {
	for _, t := range []Type{IODEF, JSON, STIX, SET} {
		if text == string(t) || text == t.Namespace() {
			return t, nil
		}
	}
	if !strings.Contains(text, ":") || strings.ContainsAny(text, " \t\r\n{}") || len(text) > 1023 {
		return "", fmt.Errorf("payload type %.100q is neither an XML namespace nor one of IODEF, STIX, JSON and SET", text)
	}
	return Type(text), nil
}

// Namespace returns the namespace of the root element of such a payload.
func (t Type) Namespace() string {
	switch t {
	case IODEF:
		return NSIODEF
	case STIX, JSON:
		return NSJSON
	case SET:
		return NSSET
	default:
		return string(t)
	}
}

// Container returns the name of the element that holds a payload that is not
// XML, or "" for one that is.
func (t Type) Container() string {
	switch t {
	case STIX, JSON:
		return "json"
	case SET:
		return "set"
	default:
		return ""
	}
}

// Contain returns the XML in which content of a type with a Container travels.
func (t Type) Contain(content string) []byte {
	var b wire.Buffer
	return *b.Leaf(t.Container(), content, "xmlns", t.Namespace())
}

// Check reports why root is not a payload of this type.
func (t Type) Check(root *wire.Element) error {
	if root.Name.Space != t.Namespace() {
		return fmt.Errorf("the payload is in namespace %.200q, and the topic takes %q", root.Name.Space, t.Namespace())
	}
	if t.Container() == "" {
		return nil
	}
	if root.Name.Local != t.Container() || holdsElements(root) {
		return fmt.Errorf("a %s payload is a <%s/> element that holds only text", t, t.Container())
	}
	switch content := root.Text(); t {
	case STIX:
		return checkSTIX(content)
	case SET:
		return checkSET(content)
	default:
		return json.Unmarshal([]byte(content), new(json.RawMessage))
	}
}

// holdsElements looks in the bytes, since a payload's children are not kept.
func holdsElements(root *wire.Element) bool {
	for rest := string(root.Inner()); ; {
		_, after, found := strings.Cut(rest, "<")
		if !found || !strings.HasPrefix(after, "![CDATA[") {
			return found
		}
		_, rest, _ = strings.Cut(after, "]]>")
	}
}

func checkSTIX(content string) error {
	var object struct{ Type, ID string }
	if err := json.Unmarshal([]byte(content), &object); err != nil {
		return fmt.Errorf("the payload is not a STIX object: %w", err)
	}
	if object.Type == "" || !strings.HasPrefix(object.ID, object.Type+"--") {
		return errors.New(`a STIX bundle or object needs a "type", and an "id" that starts with it`)
	}
	return nil
}

// checkSET follows RFC 8417 §2.2, since the Grid signs these events for its receivers.
func checkSET(token string) error {
	_, events, err := decodeToken(token)
	for name, content := range events {
		if !IsEventType(name) || !bytes.HasPrefix(content, []byte("{")) {
			return errors.New("each of a token's events is a JSON object under a URI")
		}
	}
	return err
}

// IsEventType reports whether name can be the type of an event in a token.
func IsEventType(name string) bool {
	uri, err := url.Parse(name)
	return err == nil && uri.IsAbs()
}

// Claims returns the claims of a Security Event Token in compact form (RFC 8417).
// It does not verify the token.
func Claims(token string) (map[string]json.RawMessage, error) {
	claims, _, err := decodeToken(token)
	return claims, err
}

func decodeToken(token string) (claims, events map[string]json.RawMessage, _ error) {
	parts := strings.SplitN(strings.TrimSpace(token), ".", 4)
	if len(parts) != 3 {
		return nil, nil, errors.New("a Security Event Token has three parts separated by dots")
	}
	var header map[string]json.RawMessage
	for i, object := range []any{&header, &claims} {
		decoded, err := base64.RawURLEncoding.DecodeString(parts[i])
		if err != nil || json.Unmarshal(decoded, object) != nil {
			return nil, nil, errors.New("the header and the claims of a Security Event Token are JSON objects in base64url")
		}
	}
	if json.Unmarshal(claims["events"], &events) != nil || len(events) == 0 {
		return nil, nil, errors.New(`the token has no "events" claim`)
	}
	return claims, events, nil
}
