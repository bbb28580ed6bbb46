package topics

import (
	"bytes"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// seenByPublisher returns the labels that an event's publisher is known to be cleared for.
func seenByPublisher(rules *policy.Rules, e *store.Event) (seen label.Set) {
	if l := rules.Catalog.Get(e.Label); l != nil {
		seen = rules.Catalog.UpTo(l)
	}
	if m := rules.Member(e.Publisher); m != nil {
		seen = seen.Union(m.Clearance)
	}
	return seen
}

// supersedes reports whether a chained event may replace or retract an item: only
// if its publisher could see that item, here or as it was at their common source.
func supersedes(e, item *store.Event, seen label.Set) bool {
	ownItem := item.Publisher == e.Publisher && e.Publisher != e.Origin // a service stands in for any publisher
	return seen.Has(item.Label) || item.Origin == e.Origin && (!item.Marked || ownItem)
}

// appendRepeated appends a chained event, in place of the items that it supersedes.
func appendRepeated(tx *store.Tx, t *policy.Topic, a *store.Append, reach, seen label.Set) error {
	e := a.Events[0]
	held, err := tx.Items(store.Query{Topic: a.Topic, Labels: reach, Window: policy.MaxItemsLimit, IDs: []string{e.Item}, Limit: len(reach), Size: 1 << 30})
	if err != nil {
		return err
	}
	var superseded []*store.Event
	for _, item := range held.Items {
		switch {
		case e.Kind == store.Published && !isOwnUID(e.UID) && item.Origin == e.Origin && item.Label == e.Label && bytes.Equal(item.Payload, e.Payload):
			return store.ErrDuplicate // another server's re-sending comes under a new message ID
		case supersedes(e, item, seen):
			superseded, a.Replaces = append(superseded, item), a.Replaces.Union(label.Set{item.Label})
		case item.Label == e.Label:
			return policy.Refuse(policy.NotGranted, "an item that the source cannot see has that ID")
		}
	}
	if e.Kind != store.Published {
		if superseded == nil && t.LabelFromPayload {
			return policy.Refuse(policy.NotFound, "the item is not here, so the label that would hide its retraction is not known")
		} else if err := retractRepeated(tx, a, superseded); err != nil {
			return err
		}
	}
	return tx.Append(a)
}

// retractRepeated removes the items, and gives a a retraction under the label of each.
func retractRepeated(tx *store.Tx, a *store.Append, items []*store.Event) error {
	retraction := *a.Events[0]
	for i, item := range items {
		if item.Origin != retraction.Origin {
			return policy.Refuse(policy.NotGranted, "a source can retract only the items that came from it")
		}
		if err := tx.RemoveItems(a.Topic, []store.Item{{ID: item.Item, Label: item.Label, Seq: item.Seq}}); err != nil {
			return err
		}
		e := retraction
		e.Label, e.Marked = item.Label, item.Marked
		a.Events = append(a.Events[:i], &e)
	}
	return nil
}
