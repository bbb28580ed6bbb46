package store

import (
	"database/sql"
	"maps"
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/label"
)

// Kind says what an Event reports. The values are stored.
type Kind uint8

// The kinds of event in a topic's log.
const (
	Published Kind = iota + 1
	Retracted
	// RetractedQuietly is passed along chains, but subscribers are not told.
	RetractedQuietly
	Purged
	Configured
)

// The kinds of event in a platform's mailboxes. Origin is the node they are about.
const (
	// Message is a stanza from Publisher. Payload lacks its end tag, and Item is
	// its offset in bytes from the last time that the mailbox was empty.
	Message Kind = iota + 16
	TopicDeleted
	// Subscribed and Unsubscribed tell the address Item of an owner's decision.
	Subscribed
	Unsubscribed
	// Requested asks an owner to decide on the subscription of the address Item.
	Requested
	// LastItem is a copy of a Published event, for a new subscriber.
	LastItem
)

// Event is an entry of a log. It is not changed once it is committed.
type Event struct {
	Seq  int64 // set by the store; 1 is the first, and there are no gaps
	Kind Kind
	At   int64 // microseconds since 1970
	// UID identifies the event without revealing its Seq, and is kept along chains.
	UID  string
	Item string
	// Label is zero for an event that any subscriber may see. Marked is set if its
	// publisher or its first topic chose it, and it did not start as the Grid's default.
	// So a chained event that is not Marked is one that anybody at its source could see.
	Label     label.ID
	Marked    bool
	Publisher string
	// Origin is the service that a chained event came from.
	Origin string
	// Scope holds the namespace declarations that Payload inherited, as attributes.
	Scope   string
	Payload []byte
}

// Size estimates the memory that the event takes.
func (e *Event) Size() int {
	return 160 + len(e.UID) + len(e.Item) + len(e.Publisher) + len(e.Origin) + len(e.Scope) + len(e.Payload)
}

const eventColumns = "e.seq, e.kind, e.at, e.uid, e.item, e.label, e.marked, e.publisher, e.origin, e.scope, e.payload"

func (e *Event) fields() []any {
	return args(&e.Seq, &e.Kind, &e.At, &e.UID, &e.Item, &e.Label, &e.Marked, &e.Publisher, &e.Origin, &e.Scope, &e.Payload)
}

// Append adds events to a topic's log, all or none.
type Append struct {
	Topic  int64
	Events []*Event
	// MaxItems is how many items of each label the topic keeps. If it is zero,
	// Published events do not become items.
	MaxItems int
	// Replaces holds the labels of the items that an event with the same Item
	// replaces. Leave it empty if the IDs are known to be new.
	Replaces label.Set
	// Once, if set, makes the Append fail with ErrDuplicate if the topic has
	// had one with the same value within its retention.
	Once []byte
}

// Append adds events within a transaction.
func (tx *Tx) Append(a *Append) error {
	j := &job{append: a}
	if err := tx.appendAll([]*job{j}); err != nil {
		return err
	}
	return j.err
}

// appendAll takes the topics in order of ID, so that replicas cannot deadlock.
func (tx *Tx) appendAll(jobs []*job) error {
	byTopic := map[int64][]*job{}
	for _, j := range jobs {
		byTopic[j.append.Topic] = append(byTopic[j.append.Topic], j)
	}
	for _, topic := range slices.Sorted(maps.Keys(byTopic)) {
		if err := tx.appendTo(topic, byTopic[topic]); err != nil {
			return err
		}
	}
	return nil
}

func (tx *Tx) appendTo(topic int64, jobs []*job) error {
	var head, lastChange int64
	exists, err := tx.row("SELECT head, (SELECT max(seq) FROM changes) FROM topics WHERE id = ?"+tx.backend.rowLock(), args(topic), &head, &lastChange)
	if err != nil {
		return err
	}
	var accepted []*Append
	var events []*Event
	values := make([]any, 0, 12*len(jobs))
	for _, j := range jobs {
		if !exists {
			j.err = ErrNoTopic
			continue
		}
		if repeated, err := tx.repeated(j.append); err != nil {
			return err
		} else if repeated {
			j.err = ErrDuplicate
			continue
		}
		accepted, events = append(accepted, j.append), append(events, j.append.Events...)
		for _, e := range j.append.Events {
			head++
			e.Seq = head
			values = append(values, topic, e.Seq, int64(e.Kind), e.At, e.UID, e.Item, int64(e.Label), e.Marked, e.Publisher, e.Origin, e.Scope, e.Payload)
		}
	}
	if len(events) == 0 {
		return nil
	}
	if err := tx.insert("events (topic, seq, kind, at, uid, item, label, marked, publisher, origin, scope, payload)", 12, values); err != nil {
		return err
	}
	if err := tx.keepItems(topic, accepted); err != nil {
		return err
	}
	tx.appended = append(tx.appended, appended{topic, events, lastChange})
	return tx.exec("UPDATE topics SET head = ? WHERE id = ?", head, topic)
}

func (tx *Tx) repeated(a *Append) (bool, error) {
	if a.Once == nil {
		return false, nil
	}
	added, err := tx.affect("INSERT INTO seen (topic, hash, at) VALUES (?, ?, ?) ON CONFLICT DO NOTHING", a.Topic, a.Once, a.Events[0].At)
	return added == 0, err
}

// Events returns a topic's events after the given one, in order: at most limit,
// and no more once they amount to size bytes.
func (r Reader) Events(topic, after int64, limit, size int) ([]*Event, error) {
	var events []*Event
	err := r.each("SELECT "+eventColumns+" FROM events e WHERE topic = ? AND seq > ? ORDER BY seq LIMIT ?", args(topic, after, limit), func(rows *sql.Rows) error {
		e := new(Event)
		if err := rows.Scan(e.fields()...); err != nil {
			return err
		}
		events = append(events, e)
		if size -= e.Size(); size <= 0 {
			return errEnough
		}
		return nil
	})
	return events, err
}

// Heads returns the seq of the last event of each of the topics that exists.
func (r Reader) Heads(topics []int64) (map[int64]int64, error) {
	heads := make(map[int64]int64, len(topics))
	return heads, forValues(topics, nil, func(in string, values []any) error {
		return r.each("SELECT id, head FROM topics WHERE id IN "+in, values, func(rows *sql.Rows) error {
			var id, head int64
			err := rows.Scan(&id, &head)
			heads[id] = head
			return err
		})
	})
}
