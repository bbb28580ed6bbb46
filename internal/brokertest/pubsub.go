package brokertest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// Escape makes text safe inside an element or an attribute in single quotes.
func Escape(text string) string {
	return strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", "'", "&apos;").Replace(text)
}

// Payload returns a small IODEF document.
func Payload(text string) string {
	return "<IODEF-Document xmlns='urn:ietf:params:xml:ns:iodef-2.0'>" + text + "</IODEF-Document>"
}

// PubSub wraps a request of XEP-0060.
func PubSub(format string, args ...any) string {
	return "<pubsub xmlns='" + wire.NSPubSub + "'>" + fmt.Sprintf(format, args...) + "</pubsub>"
}

// Owner wraps an owner's request of XEP-0060.
func Owner(format string, args ...any) string {
	return "<pubsub xmlns='" + wire.NSPubSub + "#owner'>" + fmt.Sprintf(format, args...) + "</pubsub>"
}

// Form returns a submitted form. Each field is name=value, with commas between several values.
func Form(fields ...string) string {
	var b wire.Buffer
	b.Open("x", "xmlns", "jabber:x:data", "type", "submit")
	for _, field := range fields {
		name, values, _ := strings.Cut(field, "=")
		b.Open("field", "var", name)
		for value := range strings.SplitSeq(values, ",") {
			b.Leaf("value", value)
		}
		b.Close("field")
	}
	return string(*b.Close("x"))
}

// Find returns the descendants that have the given name, in document order.
func Find(e *wire.Element, name string) (found []*wire.Element) {
	if e != nil {
		for _, child := range e.Children {
			if child.Name.Local == name {
				found = append(found, child)
			}
			found = append(found, Find(child, name)...)
		}
	}
	return found
}

// Attrs joins, with spaces, the given attributes of the descendants that have a name.
func Attrs(e *wire.Element, name string, attrs ...string) string {
	var all []string
	for _, found := range Find(e, name) {
		values := make([]string, len(attrs))
		for i, attr := range attrs {
			values[i] = found.Attr(attr)
		}
		all = append(all, strings.Join(values, "="))
	}
	return strings.Join(all, " ")
}

// Field returns the values of a field of the form inside e, joined by commas.
func Field(e *wire.Element, name string) string {
	var values []string
	for _, field := range Find(e, "field") {
		if field.Attr("var") == name {
			for _, value := range field.All("jabber:x:data", "value") {
				values = append(values, value.Text())
			}
		}
	}
	return strings.Join(values, ",")
}

// Get asks the topics, and returns the payload of the result.
func (c *Client) Get(body string) *wire.Element {
	c.Helper()
	return c.ok(c.IQ("get", c.Service, body))
}

// Set is Get for a change.
func (c *Client) Set(body string) *wire.Element {
	c.Helper()
	return c.ok(c.IQ("set", c.Service, body))
}

// Try returns the Outcome of a request to the topics.
func (c *Client) Try(kind, body string) string {
	c.Helper()
	return Outcome(c.IQ(kind, c.Service, body))
}

// Subscribe subscribes the bare JID.
func (c *Client) Subscribe(node string) *Client {
	c.Helper()
	c.Set(PubSub("<subscribe node='%s' jid='%s'/>", Escape(node), c.Bare))
	return c
}

// Publication returns a publish request. extra goes after the item.
func Publication(node, id, payload string, extra ...string) string {
	return PubSub("<publish node='%s'><item id='%s'>%s</item>%s</publish>", Escape(node), Escape(id), payload, strings.Join(extra, ""))
}

// Publish publishes an item for each ID.
func (c *Client) Publish(node string, ids ...string) {
	c.Helper()
	for _, id := range ids {
		c.Set(Publication(node, id, Payload(Escape(id))))
	}
}

// SecurityLabel returns the element for a label in base64.
func SecurityLabel(ess string) string {
	return "<securitylabel xmlns='urn:xmpp:sec-label:0'><displaymarking>anything</displaymarking><label>" +
		"<esssecuritylabel xmlns='urn:xmpp:sec-label:ess:0'>" + ess + "</esssecuritylabel></label></securitylabel>"
}

// Marked returns the element for one of the Grid's labels.
func (g *Grid) Marked(name string) string { return SecurityLabel(g.Label(name).ESS) }

// PublishAs publishes an item with a label.
func (c *Client) PublishAs(node, id, label string) {
	c.Helper()
	c.Set(Publication(node, id, Payload(id), c.Grid.Marked(label)))
}

// Items returns the IDs that a plain query gives.
func (c *Client) Items(node string) string {
	c.Helper()
	return Attrs(c.Get(PubSub("<items node='%s'/>", Escape(node))), "item", "id")
}

// Messages returns all that the broker has for the client at this moment. The
// broker writes what is due along with any reply, so it has no more once two
// replies come with nothing between or before them.
func (c *Client) Messages() (messages []*wire.Element) {
	c.Helper()
	for before := -1; before != len(c.held); {
		before = len(c.held)
		c.Sync()
		c.Sync()
	}
	c.held = slices.DeleteFunc(c.held, func(e *wire.Element) bool {
		if e.Name.Local == "message" {
			messages = append(messages, e)
		}
		return e.Name.Local == "message"
	})
	return messages
}

// Describe puts a message in a word: an item's ID, -ID for a retraction, the
// body of a direct message, or else the kind of event.
func Describe(message *wire.Element) string {
	event := message.Child(wire.NSPubSubEvent, "event").First()
	switch inner := event.First(); {
	case message.Attr("type") == "error":
		return Outcome(message)
	case event == nil && len(Find(message, "body")) > 0:
		return Find(message, "body")[0].Text()
	case event == nil:
		return "request:" + Field(message, "pubsub#subscriber_jid")
	case inner.Is(wire.NSPubSubEvent, "retract"):
		return "-" + inner.Attr("id")
	case inner.Is(wire.NSPubSubEvent, "item"):
		return inner.Attr("id")
	case event.Name.Local == "subscription":
		return "subscription:" + event.Attr("subscription")
	default:
		return event.Name.Local
	}
}

// Heard describes the Messages, with spaces between.
func (c *Client) Heard() string {
	c.Helper()
	var words []string
	for _, message := range c.Messages() {
		words = append(words, Describe(message))
	}
	return strings.Join(words, " ")
}

// Hears waits for the next messages, which must be the given ones.
func (c *Client) Hears(words ...string) (last *wire.Element) {
	c.Helper()
	for _, word := range words {
		last = c.Expect("message")
		Equal(c, Describe(last), word)
	}
	return last
}

// Managed turns on XEP-0198 with resumption, and returns the stream's ID.
func (c *Client) Managed() string {
	c.Helper()
	c.Send("<enable xmlns='%s' resume='true'/>", NSSM)
	id := c.Expect("enabled").Attr("id")
	c.Received = 0
	return id
}

// Ack confirms all that has been read, and waits until the broker knows.
func (c *Client) Ack() {
	c.Helper()
	c.Send("<a xmlns='%s' h='%d'/><r xmlns='%[1]s'/>", NSSM, c.Received)
	c.Expect("a")
}

// Resume resumes a stream of which h stanzas were received, and returns the answer.
func (c *Client) Resume(id string, h uint32) *wire.Element {
	c.Helper()
	c.Send("<resume xmlns='%s' previd='%s' h='%d'/>", NSSM, id, h)
	c.Received = h
	return c.Await(func(e *wire.Element) bool { return e.Name.Space == NSSM })
}

// Equal fails the test unless got is want.
func Equal[V comparable](t T, got, want V) {
	if got != want {
		t.Helper()
		t.Fatalf("got  %#v\nwant %#v", got, want)
	}
}

// Contains fails the test unless text holds each of the parts.
func Contains(t T, text string, parts ...string) {
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Helper()
			t.Fatalf("%q is not in:\n%s", part, text)
		}
	}
}

// Lacks fails the test if text holds one of the parts.
func Lacks(t T, text string, parts ...string) {
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Helper()
			t.Fatalf("%q should not be in:\n%s", part, text)
		}
	}
}
