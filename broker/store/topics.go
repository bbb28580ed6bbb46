package store

import (
	"database/sql"
	"encoding/json"
	"fmt"

	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// Topic is a stored topic.
type Topic struct {
	ID   int64 // never used again
	Node string
	// Declared is set once a Topic resource has owned the node.
	Declared bool
	Creator  string
	Created  int64
	Config   policy.TopicConfig
	// Head is the seq of the last event. Up to Swept, the log holds only items.
	Head, Swept int64
}

// jsonColumn scans a column of JSON into a value.
type jsonColumn struct{ into any }

func (c jsonColumn) Scan(column any) error {
	text, ok := column.(string)
	if !ok {
		return fmt.Errorf("expected JSON text, and found %T", column)
	}
	return json.Unmarshal([]byte(text), c.into)
}

func (r Reader) topics(where string, values ...any) ([]Topic, error) {
	return list(r, "SELECT id, node, declared, creator, created, config, head, swept FROM topics "+where, values, func(t *Topic) []any {
		return args(&t.ID, &t.Node, &t.Declared, &t.Creator, &t.Created, jsonColumn{&t.Config}, &t.Head, &t.Swept)
	})
}

func (r Reader) topic(where string, value any) (*Topic, error) {
	found, err := r.topics(where, value)
	if err != nil {
		return nil, err
	} else if len(found) == 0 {
		return nil, ErrNoTopic
	}
	return &found[0], nil
}

// Topics returns all topics.
func (r Reader) Topics() ([]Topic, error) { return r.topics("ORDER BY id") }

// Topic returns the topic with the given ID, or ErrNoTopic.
func (r Reader) Topic(id int64) (*Topic, error) { return r.topic("WHERE id = ?", id) }

// TopicAt returns the topic with the given node, or ErrNoTopic.
func (r Reader) TopicAt(node string) (*Topic, error) { return r.topic("WHERE node = ?", node) }

// TopicsCreatedBy counts the topics that a platform created and no resource has adopted.
func (r Reader) TopicsCreatedBy(platform string) (n int, err error) {
	_, err = r.row("SELECT count(*) FROM topics WHERE creator = ? AND NOT declared", args(platform), &n)
	return n, err
}

// SaveTopic updates a topic, or creates it and sets its ID if that is zero.
func (tx *Tx) SaveTopic(t *Topic) error {
	config, err := json.Marshal(t.Config)
	if err != nil {
		return err
	}
	if t.ID == 0 {
		if t.ID, err = tx.LastChange(); err != nil {
			return err
		}
		t.ID++ // the seq of the change that announces it
	}
	err = tx.exec(`INSERT INTO topics (id, node, declared, creator, created, config) VALUES (?, ?, ?, ?, ?, ?)
		ON CONFLICT (id) DO UPDATE SET declared = excluded.declared, config = excluded.config`,
		t.ID, t.Node, t.Declared, t.Creator, t.Created, string(config))
	if err != nil {
		return err
	}
	return tx.announce(t.ID, "")
}

// DeleteTopic erases a topic with all that belongs to it.
func (tx *Tx) DeleteTopic(id int64) error {
	for _, table := range []string{"events", "items", "item_counts", "subscriptions", "affiliations", "seen", "chains"} {
		if err := tx.exec("DELETE FROM "+table+" WHERE topic = ?", id); err != nil {
			return err
		}
	}
	if err := tx.exec("DELETE FROM topics WHERE id = ?", id); err != nil {
		return err
	}
	return tx.announce(id, "")
}

// Change says that a topic, or one platform's standing with it, has changed.
type Change struct {
	Seq, Topic int64
	Platform   string
}

// announce needs an exclusive transaction, which keeps the seqs in commit order.
func (tx *Tx) announce(topic int64, platform string) error {
	tx.changed = true
	return tx.exec("INSERT INTO changes (seq, topic, platform) VALUES ((SELECT coalesce(max(seq), 0) + 1 FROM changes), ?, ?)", topic, platform)
}

// LastChange returns the seq of the latest Change.
func (r Reader) LastChange() (seq int64, err error) {
	_, err = r.row("SELECT coalesce(max(seq), 0) FROM changes", nil, &seq)
	return seq, err
}

// Changes returns the changes after the given one. Old ones are forgotten, so a
// caller that finds a gap before the first has to load everything again.
func (r Reader) Changes(after int64) ([]Change, error) {
	return list(r, "SELECT seq, topic, platform FROM changes WHERE seq > ? ORDER BY seq", args(after), func(c *Change) []any {
		return args(&c.Seq, &c.Topic, &c.Platform)
	})
}

// Affiliations returns a topic's affiliations by platform.
func (r Reader) Affiliations(topic int64) (map[string]policy.Affiliation, error) {
	held := map[string]policy.Affiliation{}
	return held, r.each("SELECT platform, affiliation FROM affiliations WHERE topic = ?", args(topic), func(rows *sql.Rows) error {
		var platform string
		var affiliation policy.Affiliation
		err := rows.Scan(&platform, &affiliation)
		held[platform] = affiliation
		return err
	})
}

// Affiliation returns one platform's affiliation with a topic.
func (r Reader) Affiliation(topic int64, platform string) (held policy.Affiliation, err error) {
	_, err = r.row("SELECT affiliation FROM affiliations WHERE topic = ? AND platform = ?", args(topic, platform), &held)
	return held, err
}

// SetAffiliation sets an affiliation, or removes it if it is policy.None.
func (tx *Tx) SetAffiliation(topic int64, platform string, affiliation policy.Affiliation) error {
	err := tx.exec("DELETE FROM affiliations WHERE topic = ? AND platform = ?", topic, platform)
	if err == nil && affiliation != policy.None {
		err = tx.exec("INSERT INTO affiliations (topic, platform, affiliation) VALUES (?, ?, ?)", topic, platform, string(affiliation))
	}
	if err != nil {
		return err
	}
	return tx.announce(topic, platform)
}

// Forget removes all of a platform's subscriptions and affiliations.
func (tx *Tx) Forget(platform string) error {
	for _, table := range []string{"subscriptions", "affiliations"} {
		topics, err := list(tx.Reader, "DELETE FROM "+table+" WHERE platform = ? RETURNING topic", args(platform), func(id *int64) []any { return args(id) })
		if err != nil {
			return err
		}
		for _, topic := range topics {
			if err := tx.announce(topic, platform); err != nil {
				return err
			}
		}
	}
	return nil
}
