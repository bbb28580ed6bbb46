package store

import (
	"database/sql"
	"maps"
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/label"
)

// Item refers to the Published event of an item that a topic still holds.
type Item struct {
	ID    string
	Label label.ID
	Seq   int64
}

// keepItems makes items of the Published events, whose Seq is set. They replace
// older ones with the same ID, and push out the oldest beyond MaxItems.
func (tx *Tx) keepItems(topic int64, appends []*Append) error {
	var named []string
	for _, a := range appends {
		if a.MaxItems > 0 && len(a.Replaces) > 0 {
			for _, e := range a.Events {
				named = append(named, e.Item)
			}
		}
	}
	stored, err := tx.ItemsNamed(topic, named)
	if err != nil {
		return err
	}
	fresh, replaced, limits := resolveReplacements(stored, appends)
	if err := tx.RemoveItems(topic, replaced); err != nil {
		return err
	}
	values, added := make([]any, 0, 5*len(fresh)), map[label.ID]int64{}
	for _, e := range fresh {
		values = append(values, topic, int64(e.Label), e.Seq, e.Item, e.At)
		added[e.Label]++
	}
	if err := tx.insert("items (topic, label, seq, item, at)", 5, values); err != nil {
		return err
	}
	for id, n := range added {
		total, err := tx.count(topic, id, n)
		if err != nil {
			return err
		}
		if err := tx.evict(topic, id, total-limits[id]); err != nil {
			return err
		}
	}
	return nil
}

// resolveReplacements plays the appends over the stored items. It returns the
// events that end up as items, the stored items that they replace, and the limit
// for each label.
func resolveReplacements(stored []Item, appends []*Append) (fresh []*Event, replaced []Item, limits map[label.ID]int64) {
	current, gone := map[string][]Item{}, map[int64]bool{}
	for _, item := range stored {
		current[item.ID] = append(current[item.ID], item)
	}
	limits = map[label.ID]int64{}
	for _, a := range appends {
		for _, e := range a.Events {
			if a.MaxItems == 0 || e.Kind != Published {
				continue
			}
			fresh, limits[e.Label] = append(fresh, e), int64(a.MaxItems)
			if len(a.Replaces) == 0 {
				continue
			}
			kept := slices.DeleteFunc(current[e.Item], func(old Item) bool {
				gone[old.Seq] = a.Replaces.Has(old.Label)
				return gone[old.Seq]
			})
			current[e.Item] = append(kept, Item{e.Item, e.Label, e.Seq})
		}
	}
	return slices.DeleteFunc(fresh, func(e *Event) bool { return gone[e.Seq] }),
		slices.DeleteFunc(stored, func(item Item) bool { return !gone[item.Seq] }), limits
}

// count adds to the number of items with a label, and returns the new number.
func (tx *Tx) count(topic int64, id label.ID, delta int64) (total int64, err error) {
	_, err = tx.row(`INSERT INTO item_counts (topic, label, n) VALUES (?, ?, ?)
		ON CONFLICT (topic, label) DO UPDATE SET n = item_counts.n + excluded.n RETURNING n`, args(topic, int64(id), delta), &total)
	return total, err
}

// evict removes the n oldest items with a label.
func (tx *Tx) evict(topic int64, id label.ID, n int64) error {
	if n <= 0 {
		return nil
	}
	var last int64
	if _, err := tx.row("SELECT seq FROM items WHERE topic = ? AND label = ? ORDER BY seq LIMIT 1 OFFSET ?", args(topic, int64(id), n-1), &last); err != nil {
		return err
	}
	return tx.remove(topic, id, "seq <= ?", last)
}

// remove takes the items of a label that meet a condition out of a topic. The
// events of those that the sweep has passed go with them.
func (tx *Tx) remove(topic int64, id label.ID, condition string, values ...any) error {
	where := " FROM items WHERE topic = ? AND label = ? AND " + condition
	values = append(args(topic, int64(id)), values...)
	err := tx.exec("DELETE FROM events WHERE topic = ? AND seq IN (SELECT seq"+where+" AND seq <= (SELECT swept FROM topics WHERE id = ?))",
		slices.Concat(args(topic), values, args(topic))...)
	if err != nil {
		return err
	}
	removed, err := tx.affect("DELETE"+where, values...)
	if err == nil && removed > 0 {
		_, err = tx.count(topic, id, -removed)
	}
	return err
}

// RemoveItems removes the given items. Subscribers that are behind still get their events.
func (tx *Tx) RemoveItems(topic int64, items []Item) error {
	byLabel := map[label.ID][]int64{}
	for _, item := range items {
		byLabel[item.Label] = append(byLabel[item.Label], item.Seq)
	}
	for id, seqs := range byLabel {
		if err := forValues(seqs, nil, func(in string, values []any) error { return tx.remove(topic, id, "seq IN "+in, values...) }); err != nil {
			return err
		}
	}
	return nil
}

// Trim leaves the newest keep(label) items of each label.
func (tx *Tx) Trim(topic int64, keep func(label.ID) int) error {
	counts, err := tx.ItemCounts(topic)
	if err != nil {
		return err
	}
	for id, n := range counts {
		if err := tx.evict(topic, id, n-int64(keep(id))); err != nil {
			return err
		}
	}
	return nil
}

// ExpireItems removes the items that were published before the given time.
func (s *Store) ExpireItems(topic, before int64) error {
	if expired, err := s.expired(topic, before); err != nil || len(expired) == 0 {
		return err
	}
	return s.Update(func(tx *Tx) error {
		expired, err := tx.expired(topic, before)
		for id, last := range expired {
			if err := tx.remove(topic, id, "seq <= ?", last); err != nil {
				return err
			}
		}
		return err
	})
}

// expired returns the last expired item of each label that has one.
func (r Reader) expired(topic, before int64) (map[label.ID]int64, error) {
	counts, err := r.ItemCounts(topic)
	if err != nil {
		return nil, err
	}
	last := map[label.ID]int64{}
	for id := range counts {
		err := r.each("SELECT seq, at FROM items WHERE topic = ? AND label = ? ORDER BY seq LIMIT ?", args(topic, int64(id), sweepStep), func(rows *sql.Rows) error {
			var seq, at int64
			if err := rows.Scan(&seq, &at); err != nil {
				return err
			} else if at >= before {
				return errEnough
			}
			last[id] = seq
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return last, nil
}

// Counts is the number of items that a topic holds under each label.
type Counts map[label.ID]int64

// Labels returns the labels that have items.
func (c Counts) Labels() label.Set { return label.NewSet(slices.Collect(maps.Keys(c))...) }

// Sum returns the number of items that have one of the labels.
func (c Counts) Sum(labels label.Set) (n int64) {
	for _, id := range labels {
		n += c[id]
	}
	return n
}

// ItemCounts counts a topic's items, in time that does not depend on their number.
func (r Reader) ItemCounts(topic int64) (Counts, error) {
	counts := Counts{}
	err := r.each("SELECT label, n FROM item_counts WHERE topic = ? AND n > 0", args(topic), func(rows *sql.Rows) error {
		var id label.ID
		var n int64
		err := rows.Scan(&id, &n)
		counts[id] = n
		return err
	})
	return counts, err
}

func (i *Item) fields() []any { return args(&i.ID, &i.Label, &i.Seq) }

// ItemsNamed returns the items that have one of the IDs. One ID can be in use
// under several labels.
func (r Reader) ItemsNamed(topic int64, ids []string) ([]Item, error) {
	var items []Item
	err := forValues(slices.Compact(slices.Sorted(slices.Values(ids))), args(topic), func(in string, values []any) error {
		found, err := list(r, "SELECT item, label, seq FROM items"+r.backend.usingIndex("items_by_id")+" WHERE topic = ? AND item IN "+in, values, (*Item).fields)
		items = append(items, found...)
		return err
	})
	return items, err
}
