package client

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	nsDiscoInfo  = "http://jabber.org/protocol/disco#info"
	nsDiscoItems = "http://jabber.org/protocol/disco#items"
	nsRSM        = "http://jabber.org/protocol/rsm"
	nsForms      = "jabber:x:data"
	nsLabel      = "urn:xmpp:sec-label:0"
	nsCatalog    = "urn:xmpp:sec-label:catalog:2"
	nsLabelRefs  = "urn:xmpp:sec-label:pubsub:0"
)

// Topic describes a topic.
type Topic struct {
	Node  string `json:"node"`
	Title string `json:"title,omitempty"`
	// PayloadType is IODEF, STIX, JSON, SET or an XML namespace.
	PayloadType string `json:"payloadType"`
	Label       string `json:"label,omitempty"`
}

// Topics returns the topics that the platform may use or ask for.
func (c *Client) Topics(ctx context.Context) ([]Topic, error) {
	var topics []Topic
	for page, err := range c.pages(ctx, func(b *wire.Buffer) string {
		b.Open("query", "xmlns", nsDiscoItems)
		return "query"
	}) {
		if err != nil {
			return nil, err
		}
		labels := labelsByRef(page)
		for _, item := range page.All(nsDiscoItems, "item") {
			topic := Topic{Node: item.Attr("node"), Title: item.Attr("name"), Label: labels.of(item)}
			if topic.PayloadType, err = c.payloadType(ctx, topic.Node); err != nil {
				return nil, err
			}
			topics = append(topics, topic)
		}
	}
	return topics, nil
}

func (c *Client) payloadType(ctx context.Context, node string) (string, error) {
	var b wire.Buffer
	info, err := c.request(ctx, "get", *b.Empty("query", "xmlns", nsDiscoInfo, "node", node))
	values := map[string]string{}
	for _, field := range info.Child(nsForms, "x").All(nsForms, "field") {
		values[field.Attr("var")] = field.Child(nsForms, "value").Text()
	}
	return cmp.Or(values["xmppgrid#format"], values["pubsub#type"]), err
}

// pages walks a list from its start (XEP-0059). open writes the request up to
// where the <set/> goes, and returns the name of the element to close.
func (c *Client) pages(ctx context.Context, open func(*wire.Buffer) string) iter.Seq2[*wire.Element, error] {
	return func(yield func(*wire.Element, error) bool) {
		for after := ""; ; {
			var b wire.Buffer
			name := open(&b)
			if b.Open("set", "xmlns", nsRSM); after != "" {
				b.Leaf("after", after)
			}
			page, err := c.request(ctx, "get", *b.Close("set", name))
			last := page.Child(nsRSM, "set").Child(nsRSM, "last").Text()
			if !yield(page, err) || err != nil || last == "" || last == after {
				return
			}
			after = last
		}
	}
}

// labelRefs maps the references of a list to label names (XEP-0314 §5.2).
type labelRefs map[string]string

func labelsByRef(list *wire.Element) labelRefs {
	names := labelRefs{}
	for _, l := range list.All(nsLabel, "securitylabel") {
		id, _ := l.Lookup(nsLabelRefs, "id")
		names[id] = labelName(l)
	}
	return names
}

func (names labelRefs) of(item *wire.Element) string {
	if ref, found := item.Lookup(nsLabelRefs, "label"); found {
		return names[ref]
	}
	return ""
}

// labelName can go by the display marking, because the grid sends its catalog's own.
func labelName(securityLabel *wire.Element) string {
	return securityLabel.Child(nsLabel, "displaymarking").Text()
}

// catalog remembers the labels that the platform may use, so that publishing by
// name costs no extra request.
type catalog struct {
	mu     sync.Mutex
	labels []*wire.Element
}

// Labels returns the names of the labels that the platform is cleared for.
func (c *Client) Labels(ctx context.Context) ([]string, error) {
	var b wire.Buffer
	result, err := c.request(ctx, "get", *b.Empty("catalog", "xmlns", nsCatalog))
	if err != nil {
		return nil, err
	}
	var names []string
	var labels []*wire.Element
	for _, item := range result.All(nsCatalog, "item") {
		if l := item.Child(nsLabel, "securitylabel"); l != nil {
			names, labels = append(names, labelName(l)), append(labels, l)
		}
	}
	c.labels.mu.Lock()
	defer c.labels.mu.Unlock()
	c.labels.labels = labels
	return names, nil
}

func (c *catalog) named(name string) *wire.Element {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.labels, func(l *wire.Element) bool { return labelName(l) == name }); i >= 0 {
		return c.labels[i]
	}
	return nil
}

func (c *Client) labelMarkup(ctx context.Context, name string) ([]byte, error) {
	if name == "" {
		return nil, nil
	}
	if l := c.labels.named(name); l != nil {
		return l.Raw(), nil
	}
	names, err := c.Labels(ctx)
	if l := c.labels.named(name); err == nil && l != nil {
		return l.Raw(), nil
	}
	return nil, cmp.Or(err, fmt.Errorf("this platform is not cleared for a label %q; its labels are %s", name, strings.Join(names, ", ")))
}
