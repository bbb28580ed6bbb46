package store

import (
	"encoding/json"

	"github.com/xmppgrid/xmppgrid/broker/label"
)

// Subscription is a durable cursor on a topic's log.
type Subscription struct {
	Topic int64
	// Address is where the events go, and Platform whose rights apply.
	Address, Platform string
	// Pending is set while it waits for an owner's approval.
	Pending bool
	Options
	// It began after the event Since, and is confirmed up to the event Confirmed.
	Since, Confirmed int64
}

// Options are what a subscriber can choose.
type Options struct {
	Muted bool
	// Labels, unless it is empty, limits the events to those labels.
	Labels label.Set
}

func (r Reader) subscriptions(where string, values ...any) ([]Subscription, error) {
	return list(r, "SELECT topic, address, platform, pending, muted, labels, since, confirmed FROM subscriptions"+where+" ORDER BY topic, address",
		values, func(s *Subscription) []any {
			return args(&s.Topic, &s.Address, &s.Platform, &s.Pending, &s.Muted, jsonColumn{&s.Labels}, &s.Since, &s.Confirmed)
		})
}

// AllSubscriptions returns every subscription.
func (r Reader) AllSubscriptions() ([]Subscription, error) { return r.subscriptions("") }

// PendingSubscriptions returns those that wait for approval.
func (r Reader) PendingSubscriptions() ([]Subscription, error) {
	return r.subscriptions(" WHERE pending")
}

// SubscriptionsTo returns a topic's subscriptions.
func (r Reader) SubscriptionsTo(topic int64) ([]Subscription, error) {
	return r.subscriptions(" WHERE topic = ?", topic)
}

// SubscriptionsOf returns a platform's subscriptions to a topic, or to all if topic is zero.
func (r Reader) SubscriptionsOf(platform string, topic int64) ([]Subscription, error) {
	byPlatform := r.backend.usingIndex("subscriptions_by_platform") + " WHERE platform = ?"
	if topic == 0 {
		return r.subscriptions(byPlatform, platform)
	}
	return r.subscriptions(byPlatform+" AND topic = ?", platform, topic)
}

// SaveSubscription creates or updates a subscription. Its cursor never goes back.
func (tx *Tx) SaveSubscription(s Subscription) error {
	labels, err := json.Marshal(s.Labels)
	if err != nil {
		return err
	}
	err = tx.exec(`INSERT INTO subscriptions (topic, address, platform, pending, muted, labels, since, confirmed) VALUES (?, ?, ?, ?, ?, ?, ?, ?)
		ON CONFLICT (topic, address) DO UPDATE SET pending = excluded.pending, muted = excluded.muted, labels = excluded.labels, since = excluded.since`,
		s.Topic, s.Address, s.Platform, s.Pending, s.Muted, string(labels), s.Since, s.Since)
	if err != nil {
		return err
	}
	if err := tx.Confirm(s.Topic, s.Since, s.Address); err != nil {
		return err
	}
	return tx.announce(s.Topic, s.Platform)
}

// DeleteSubscription removes a subscription, and with it its backlog.
func (tx *Tx) DeleteSubscription(s Subscription) error {
	if err := tx.exec("DELETE FROM subscriptions WHERE topic = ? AND address = ?", s.Topic, s.Address); err != nil {
		return err
	}
	return tx.announce(s.Topic, s.Platform)
}

// Confirm moves the cursors of the addresses forwards to seq.
func (tx *Tx) Confirm(topic, seq int64, addresses ...string) error {
	return forValues(addresses, args(seq, topic, seq), func(in string, values []any) error {
		return tx.exec("UPDATE subscriptions SET confirmed = ? WHERE topic = ? AND confirmed < ? AND address IN "+in, values...)
	})
}

// Backlog is how far a subscription is behind, in events.
type Backlog struct {
	Node, Address string
	Events        int64
}

// Backlogs returns the subscriptions that are furthest behind, and the sum over all.
func (r Reader) Backlogs(limit int) (worst []Backlog, total int64, err error) {
	const behind = " FROM subscriptions s JOIN topics t ON t.id = s.topic WHERE NOT s.pending AND s.confirmed < t.head"
	if _, err := r.row("SELECT CAST(coalesce(sum(t.head - s.confirmed), 0) AS BIGINT)"+behind, nil, &total); err != nil {
		return nil, 0, err
	}
	worst, err = list(r, "SELECT t.node, s.address, t.head - s.confirmed"+behind+" ORDER BY 3 DESC, 1, 2 LIMIT ?", args(limit), func(b *Backlog) []any {
		return args(&b.Node, &b.Address, &b.Events)
	})
	return worst, total, err
}
