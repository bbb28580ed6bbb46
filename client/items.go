package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// Item is an item of a topic.
type Item struct {
	// ID names it in its topic. Publishing an ID again replaces the item.
	ID string
	// Label is the name of its security label, or empty for the default.
	Label string
	// Publisher is set by the grid.
	Publisher string
	// Payload is UTF-8: an XML document, JSON, or a Security Event Token.
	Payload []byte
}

// Publish returns the item's ID once the grid has it on disk. It makes up an ID if
// there is none, so that sending again after a lost connection stores no second copy.
//
// An XML payload goes byte for byte, apart from what XMPP forbids: its XML
// declaration, comments and processing instructions.
func (c *Client) Publish(ctx context.Context, node string, item Item) (id string, err error) {
	content, err := contain(item.Payload)
	if err != nil {
		return "", fmt.Errorf("the payload: %w", err)
	}
	label, err := c.labelMarkup(ctx, item.Label)
	if err != nil {
		return "", err
	}
	id = cmp.Or(item.ID, fmt.Sprintf("%x-%s", time.Now().UnixMilli(), strings.ToLower(rand.Text()[:16])))
	var b wire.Buffer
	b.Open("pubsub", "xmlns", wire.NSPubSub).Open("publish", "node", node).Open("item", "id", id).Append(content)
	if _, err := c.request(ctx, "set", *b.Close("item").Append(label).Close("publish", "pubsub")); err != nil {
		return "", err
	}
	return id, nil
}

// Retract removes an item.
func (c *Client) Retract(ctx context.Context, node, id string) error {
	var b wire.Buffer
	_, err := c.request(ctx, "set", *b.Open("pubsub", "xmlns", wire.NSPubSub).Open("retract", "node", node).Empty("item", "id", id).Close("retract", "pubsub"))
	return err
}

// Items returns the items that a topic holds, oldest first: all of them, or
// those with the given IDs. An error ends the sequence.
func (c *Client) Items(ctx context.Context, node string, ids ...string) iter.Seq2[Item, error] {
	pages := c.pages(ctx, func(b *wire.Buffer) string {
		b.Open("pubsub", "xmlns", wire.NSPubSub).Empty("items", "node", node)
		return "pubsub"
	})
	if len(ids) > 0 {
		pages = c.itemsByID(ctx, node, ids)
	}
	return func(yield func(Item, error) bool) {
		for page, err := range pages {
			if err != nil {
				yield(Item{}, err)
				return
			}
			list := page.Child(wire.NSPubSub, "items")
			labels := labelsByRef(list)
			for _, element := range list.All(wire.NSPubSub, "item") {
				if item, err := readItem(element, labels.of(element)); !yield(item, err) || err != nil {
					return
				}
			}
		}
	}
}

// itemsByID asks for one at a time, since a reply with several could be cut.
func (c *Client) itemsByID(ctx context.Context, node string, ids []string) iter.Seq2[*wire.Element, error] {
	return func(yield func(*wire.Element, error) bool) {
		for _, id := range ids {
			var b wire.Buffer
			b.Open("pubsub", "xmlns", wire.NSPubSub).Open("items", "node", node).Empty("item", "id", id).Close("items", "pubsub")
			if !yield(c.request(ctx, "get", b)) {
				return
			}
		}
	}
}

func readItem(element *wire.Element, label string) (item Item, err error) {
	item = Item{ID: element.Attr("id"), Publisher: element.Attr("publisher"), Label: label}
	switch root := element.First(); {
	case root == nil:
	case root.Is(payload.NSJSON, "json"), root.Is(payload.NSSET, "set"):
		item.Payload = []byte(root.Text())
	default:
		item.Payload, err = wire.Standalone(root.Raw(), root.UsedInherited())
	}
	return item, err
}

// contain returns the XML in which a payload travels. It checks it, because what
// is ill-formed would cost the connection, or could step outside its item.
func contain(content []byte) ([]byte, error) {
	content = bytes.TrimPrefix(content, []byte("\uFEFF"))
	trimmed := bytes.TrimSpace(content)
	switch _, notToken := payload.Claims(string(trimmed)); {
	case len(trimmed) == 0:
		return nil, errors.New("it is empty")
	case !utf8.Valid(content):
		return nil, errors.New("it is not UTF-8")
	case trimmed[0] == '<':
		return rootElement(content)
	case notToken == nil:
		return payload.SET.Contain(string(trimmed)), nil
	}
	if err := json.Unmarshal(content, new(json.RawMessage)); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			err = fmt.Errorf("line %d: %w", 1+bytes.Count(content[:syntax.Offset], []byte("\n")), err)
		}
		return nil, fmt.Errorf("it is neither XML, a Security Event Token nor JSON: %w", err)
	}
	// XML cannot carry these two, and JSON has them only inside strings.
	return payload.JSON.Contain(strings.NewReplacer("\uFFFE", `\ufffe`, "\uFFFF", `\uffff`).Replace(string(content))), nil
}

func rootElement(document []byte) ([]byte, error) {
	decoder := xml.NewDecoder(bytes.NewReader(document))
	decoder.CharsetReader = func(_ string, alreadyUTF8 io.Reader) (io.Reader, error) { return alreadyUTF8, nil }
	var kept []byte
	for {
		start := decoder.InputOffset()
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		switch token.(type) {
		case xml.Directive:
			return nil, errors.New("it has a DOCTYPE, which XMPP does not allow")
		case xml.Comment, xml.ProcInst:
		default:
			kept = append(kept, document[start:decoder.InputOffset()]...)
		}
	}
	root, err := wire.Parse(kept)
	if err != nil {
		return nil, err
	}
	return root.Raw(), nil
}
