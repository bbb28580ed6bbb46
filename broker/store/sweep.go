package store

import "errors"

const (
	// sweepStep bounds the rows that one transaction of housekeeping removes.
	sweepStep = 4000
	// keptChanges is how far behind a cache can be without loading everything.
	keptChanges = 50_000
)

// Sweep is a round of housekeeping on one topic's log.
type Sweep struct {
	Topic int64
	// Events before the time Expiry go, even if a subscriber has not had them.
	Expiry int64
	// Later events go once all have confirmed them, but none after the seq Hold.
	Hold int64
}

// Sweep removes a bounded number of the events that are neither awaited nor
// items. It returns what subscribers have lost by that, and whether there is more.
func (s *Store) Sweep(sweep Sweep) (lost []Backlog, more bool, err error) {
	if t, upTo, err := s.sweepable(sweep); err != nil || upTo <= t.Swept {
		return nil, false, err
	}
	err = s.Update(func(tx *Tx) error {
		t, upTo, err := tx.sweepable(sweep)
		if err != nil || upTo <= t.Swept {
			return err
		}
		more = upTo-t.Swept == sweepStep
		lost, err = tx.sweep(t, upTo, sweep.Expiry)
		return err
	})
	return lost, more, err
}

// sweepable returns the seq up to which the next step can sweep.
func (r Reader) sweepable(sweep Sweep) (t *Topic, upTo int64, err error) {
	if t, err = r.Topic(sweep.Topic); errors.Is(err, ErrNoTopic) {
		return new(Topic), 0, nil
	} else if err != nil || t.Swept == t.Head {
		return t, 0, err
	}
	var confirmed int64
	if _, err := r.row("SELECT coalesce(min(confirmed), ?) FROM subscriptions WHERE topic = ? AND NOT pending", args(t.Head, t.ID), &confirmed); err != nil {
		return nil, 0, err
	}
	last := min(t.Head, t.Swept+sweepStep)
	firstAwaited := last + 1
	_, err = r.row("SELECT seq FROM events WHERE topic = ? AND seq > ? AND seq <= ? AND at >= ? ORDER BY seq LIMIT 1",
		args(t.ID, max(t.Swept, min(confirmed, sweep.Hold)), last, sweep.Expiry), &firstAwaited)
	return t, firstAwaited - 1, err
}

func (tx *Tx) sweep(t *Topic, upTo, expiry int64) ([]Backlog, error) {
	const behind = " WHERE topic = ? AND confirmed < ? AND NOT pending"
	lost, err := list(tx.Reader, "SELECT address, ? - confirmed FROM subscriptions"+behind, args(upTo, t.ID, upTo), func(b *Backlog) []any {
		b.Node = t.Node
		return args(&b.Address, &b.Events)
	})
	if err != nil {
		return nil, err
	}
	for _, statement := range []struct {
		query  string
		values []any
	}{
		{"UPDATE subscriptions SET confirmed = ?" + behind, args(upTo, t.ID, upTo)},
		{`DELETE FROM events WHERE topic = ? AND seq > ? AND seq <= ? AND NOT EXISTS
			(SELECT 1 FROM items i WHERE i.topic = events.topic AND i.label = events.label AND i.seq = events.seq)`, args(t.ID, t.Swept, upTo)},
		{"DELETE FROM seen WHERE topic = ? AND hash IN (SELECT hash FROM seen WHERE topic = ? AND at < ? LIMIT ?)", args(t.ID, t.ID, expiry, 2*sweepStep)},
		{"UPDATE topics SET swept = ? WHERE id = ?", args(upTo, t.ID)},
	} {
		if err := tx.exec(statement.query, statement.values...); err != nil {
			return nil, err
		}
	}
	return lost, nil
}

// Unswept returns about limit of the topics whose logs hold events that are not yet
// swept. Consecutive rounds get to all of them.
func (r Reader) Unswept(round, limit int) ([]Topic, error) {
	var n int
	if _, err := r.row("SELECT count(*) FROM topics WHERE swept < head", nil, &n); err != nil {
		return nil, err
	}
	return r.topics("WHERE id IN (SELECT id FROM topics WHERE swept < head ORDER BY id LIMIT ? OFFSET ?)", limit, round%(n/limit+1)*limit)
}

// Tidy forgets old changes, and hands back space that a shrunken store no longer needs.
func (s *Store) Tidy() error {
	return s.Update(func(tx *Tx) error {
		if err := tx.exec("DELETE FROM changes WHERE seq < (SELECT max(seq) FROM changes) - ?", keptChanges); err != nil {
			return err
		}
		return tx.backend.reclaim(tx)
	})
}
