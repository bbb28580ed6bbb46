package pubsub

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// items retrieves items (XEP-0060 §6.5), oldest first.
func (r *request) items() (wire.Buffer, error) {
	p, err := r.paging()
	if err != nil {
		return nil, err
	}
	var q store.Query
	for _, item := range r.verb.All(nsPubSub, "item") {
		q.IDs = append(q.IDs, item.Attr("id"))
	}
	if limit := r.rules.Limits.PageSize; len(q.IDs) > limit {
		return nil, wire.StanzaErrorf("modify", "policy-violation", "a query can name at most %d items (pageSize)", limit)
	}
	newest, given := r.verb.Lookup("", "max_items")
	if given && !p.asked {
		n, err := strconv.ParseInt(newest, 10, 32)
		if err != nil || n < 1 {
			return nil, badRequest("", "max_items must be a positive number")
		}
		p.max = min(p.max, int(n))
	}
	// A client that does not page is best served by the newest items.
	p.backwards = p.backwards || !p.asked && q.IDs == nil
	page, err := r.queryItems(p, q)
	if err != nil {
		return nil, err
	}
	shown, err := r.labeller()
	if err != nil {
		return nil, err
	}
	var b wire.Buffer
	var refs labelRefs
	b.Open("pubsub", "xmlns", nsPubSub).Open("items", "node", r.node)
	for _, item := range page.Items {
		tag := beginItem(&b, nsPubSub, item)
		refs.refer(&b, shown(item), item.Scope)
		b.Raw(">").Append(item.Payload).Close(tag)
	}
	refs.write(&b)
	p.describe(b.Close("items"), r.pageInfo(page))
	return *b.Close("pubsub"), nil
}

// labeller returns the label that each item is shown with. A peer may have another
// default, and knows nothing of the topic's own label.
func (r *request) labeller() (func(*store.Event) *label.Label, error) {
	if r.rules.IsLocal(r.from) {
		return func(item *store.Event) *label.Label { return shownLabel(r.rules.Catalog, item.Label, item.Marked) }, nil
	}
	t, err := r.topics.Describe(r.platform, r.node, policy.Read)
	return func(item *store.Event) *label.Label { return r.rules.Covering(t.Topic, item.Label) }, err
}

// beginItem starts an <item/> that declares what its payload inherited, and
// returns the tag's name. If that takes the default namespace, the item itself
// needs a prefix.
func beginItem(b *wire.Buffer, space string, item *store.Event) (tag string) {
	if tag = "item"; wire.DeclaresDefault(item.Scope) {
		prefix := wire.FreePrefix(item.Scope, "ps")
		tag = prefix + ":item"
		b.Begin(tag, "xmlns:"+prefix, space)
	} else {
		b.Begin(tag)
	}
	b.Attrs("id", item.Item, "publisher", item.Publisher).Raw(item.Scope)
	return tag
}

func (r *request) queryItems(p paging, q store.Query) (store.Page, error) {
	q.After, q.Before, q.Backwards = r.readCursor(p.after), r.readCursor(p.before), p.backwards
	q.Offset, q.Limit, q.Size = p.index, p.max, p.size
	return r.topics.Items(r.platform, r.node, q)
}

func (r *request) pageInfo(page store.Page) pageInfo {
	info := pageInfo{n: len(page.Items), index: page.Index, count: page.Count}
	if info.n > 0 {
		info.first, info.last = r.cursor(page.Items[0]), r.cursor(page.Items[info.n-1])
	}
	return info
}

// cursorMark comes between an item's ID and its label in a cursor.
const cursorMark = "#label="

// cursor is the item's ID, with its label where the ID alone could be ambiguous.
// It never holds a position in the log, which would reveal hidden items.
func (r *request) cursor(item *store.Event) string {
	if item.Label == r.rules.Catalog.Default.ID && !strings.Contains(item.Item, cursorMark) {
		return item.Item
	}
	return fmt.Sprintf("%s%s%x", item.Item, cursorMark, int64(item.Label))
}

func (r *request) readCursor(text string) *store.Cursor {
	if text == "" {
		return nil
	}
	if at := strings.LastIndex(text, cursorMark); at >= 0 {
		if id, err := strconv.ParseInt(text[at+len(cursorMark):], 16, 64); err == nil {
			return &store.Cursor{ID: text[:at], Label: label.ID(id)}
		}
	}
	return &store.Cursor{ID: text, Label: r.rules.Catalog.Default.ID}
}

// retract deletes an item (XEP-0060 §7.2).
func (r *request) retract() (wire.Buffer, error) {
	items := r.verb.All(nsPubSub, "item")
	if len(items) != 1 || items[0].Attr("id") == "" {
		return nil, badRequest("item-required", "a retraction names one item by its id")
	}
	var notify *bool
	if value, given := boolean(r.verb.Attr("notify")); given {
		notify = &value
	}
	return nil, r.topics.Retract(r.platform, r.node, items[0].Attr("id"), notify)
}
