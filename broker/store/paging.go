package store

import (
	"cmp"
	"database/sql"
	"math"
	"slices"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/label"
)

// maxIndexed is the largest list in which a page learns its position by counting.
const maxIndexed = 20_000

// Query asks for items, oldest first. It sees the newest Window items among those
// with the given labels, and nothing in its result depends on any other.
type Query struct {
	Topic  int64
	Labels label.Set
	Window int

	// IDs, if set, selects those items and no others.
	IDs []string
	// A page starts after After, or at Offset. If Backwards is set, it ends before
	// Before, or at the last item.
	After, Before *Cursor
	Offset        int
	Backwards     bool
	// A page has at most Limit items. It has no more than amount to Size bytes,
	// unless it has only one.
	Limit, Size int
	// NoPayloads leaves out what a list of IDs does not need.
	NoPayloads bool
}

// Cursor names an item. Label matters only where several have the ID.
type Cursor struct {
	ID    string
	Label label.ID
}

// Page is the result of a Query.
type Page struct {
	Items []*Event
	// Count is the length of the whole list, and Index the position of the first
	// item in it, or -1 where finding that would take long.
	Count, Index int
}

// Items answers a query. It fails with ErrNoItem if a Cursor is not in the list.
func (s *Store) Items(q Query) (page Page, err error) {
	err = s.View(func(r Reader) error {
		page, err = r.Items(q)
		return err
	})
	return page, err
}

// Items answers a query within a transaction.
func (r Reader) Items(q Query) (Page, error) {
	w, err := r.window(q)
	if err != nil {
		return Page{}, err
	}
	if q.IDs != nil {
		return w.pageOfNamed(q)
	}
	page := Page{Count: w.count}
	items, err := w.page(q)
	if err != nil {
		return Page{}, err
	}
	if page.Items, err = r.eventsOf(q, items); err != nil || len(page.Items) == 0 {
		return page, err
	}
	if q.Backwards {
		slices.Reverse(page.Items)
	}
	page.Index, err = w.index(q, page.Items)
	return page, err
}

// window is the list that a Query sees: the items with its labels after floor.
type window struct {
	Reader
	topic  int64
	labels label.Set
	floor  int64
	count  int
}

func (r Reader) window(q Query) (window, error) {
	counts, err := r.ItemCounts(q.Topic)
	if err != nil {
		return window{}, err
	}
	w := window{Reader: r, topic: q.Topic, labels: counts.Labels().Intersect(q.Labels), count: int(counts.Sum(q.Labels))}
	if w.count > q.Window {
		beyond, err := w.between(0, math.MaxInt64, false, 1, w.count-q.Window-1)
		if err != nil {
			return window{}, err
		}
		w.floor, w.count = beyond[0].Seq, q.Window
	}
	return w, nil
}

// merged selects the items between two seqs. Each label is read in index order,
// so the database merges and does not sort.
func (w window) merged(after, before int64) (query string, values []any) {
	parts := make([]string, len(w.labels))
	for i, id := range w.labels {
		parts[i] = "SELECT item, label, seq FROM items WHERE topic = ? AND label = ? AND seq > ? AND seq < ?"
		values = append(values, w.topic, int64(id), max(after, w.floor), before)
	}
	return strings.Join(parts, " UNION ALL "), values
}

func (w window) between(after, before int64, newestFirst bool, limit, offset int) ([]Item, error) {
	if len(w.labels) == 0 {
		return nil, nil
	}
	query, values := w.merged(after, before)
	if query += " ORDER BY seq"; newestFirst {
		query += " DESC"
	}
	return list(w.Reader, query+" LIMIT ? OFFSET ?", append(values, limit, offset), (*Item).fields)
}

func (w window) named(ids []string) ([]Item, error) {
	items, err := w.ItemsNamed(w.topic, ids)
	items = slices.DeleteFunc(items, func(item Item) bool { return item.Seq <= w.floor || !w.labels.Has(item.Label) })
	slices.SortFunc(items, func(a, b Item) int { return cmp.Compare(a.Seq, b.Seq) })
	return items, err
}

// pageOfNamed pages through the items that a query names, as a list of their own.
func (w window) pageOfNamed(q Query) (Page, error) {
	all, err := w.named(q.IDs)
	if err != nil {
		return Page{}, err
	}
	after, before, err := w.bounds(q)
	if err != nil {
		return Page{}, err
	}
	items := slices.DeleteFunc(slices.Clone(all), func(item Item) bool { return item.Seq <= after || item.Seq >= before })
	if q.Backwards {
		slices.Reverse(items)
	}
	items = items[min(len(items), q.Offset):]
	page := Page{Count: len(all)}
	if page.Items, err = w.eventsOf(q, items[:min(len(items), q.Limit)]); len(page.Items) > 0 {
		if q.Backwards {
			slices.Reverse(page.Items)
		}
		page.Index = slices.IndexFunc(all, func(item Item) bool { return item.Seq == page.Items[0].Seq })
	}
	return page, err
}

// bounds returns the seqs between which a query's cursors put its page.
func (w window) bounds(q Query) (after, before int64, err error) {
	if after, err = w.locate(q.After, 0); err == nil {
		before, err = w.locate(q.Before, math.MaxInt64)
	}
	return after, before, err
}

// locate returns the seq of a cursor's item, or otherwise if there is no cursor.
func (w window) locate(c *Cursor, otherwise int64) (int64, error) {
	if c == nil {
		return otherwise, nil
	}
	items, err := w.named([]string{c.ID})
	if err != nil {
		return 0, err
	}
	if len(items) == 0 {
		return 0, ErrNoItem
	}
	return items[max(0, slices.IndexFunc(items, func(item Item) bool { return item.Label == c.Label }))].Seq, nil
}

// page returns the items in the direction of the query.
func (w window) page(q Query) ([]Item, error) {
	after, before, err := w.bounds(q)
	if err != nil {
		return nil, err
	}
	return w.between(after, before, q.Backwards, q.Limit, q.Offset)
}

func (w window) index(q Query, page []*Event) (int, error) {
	switch {
	case !q.Backwards && q.After == nil:
		return q.Offset, nil
	case q.Backwards && q.Before == nil:
		return w.count - len(page), nil
	case w.count > maxIndexed:
		return -1, nil
	}
	var index int
	query, values := w.merged(0, page[0].Seq)
	_, err := w.row("SELECT count(*) FROM ("+query+") AS earlier", values, &index)
	return index, err
}

// eventsOf returns the events of the items, in their order, while they fit q.Size.
func (r Reader) eventsOf(q Query, items []Item) ([]*Event, error) {
	const step = 16 // bounds what is read past the size
	var events []*Event
	size := 0
	for chunk := range slices.Chunk(items, step) {
		loaded, err := r.load(q, chunk)
		if err != nil {
			return nil, err
		}
		for _, item := range chunk {
			e := loaded[item.Seq]
			// Escaping can make an ID six times as long.
			if size += e.Size() + 5*len(e.Item); size > q.Size && len(events) > 0 {
				return events, nil
			}
			events = append(events, e)
		}
	}
	return events, nil
}

func (r Reader) load(q Query, items []Item) (map[int64]*Event, error) {
	columns := eventColumns
	if q.NoPayloads {
		columns = strings.Replace(columns, "e.scope, e.payload", "'', NULL", 1)
	}
	seqs, loaded := make([]int64, len(items)), make(map[int64]*Event, len(items))
	for i, item := range items {
		seqs[i] = item.Seq
	}
	return loaded, forValues(seqs, args(q.Topic), func(in string, values []any) error {
		return r.each("SELECT "+columns+" FROM events e WHERE topic = ? AND seq IN "+in, values, func(rows *sql.Rows) error {
			e := new(Event)
			err := rows.Scan(e.fields()...)
			loaded[e.Seq] = e
			return err
		})
	})
}
