package topics

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// visibleTopics returns the topics on which a platform may act, by node.
func (s *Service) visibleTopics(platform string, action policy.Action) []access {
	s.fresh()
	rules := s.Rules()
	var visible []access
	for _, t := range s.allTopics() {
		if isInternal(t.node) {
			continue
		}
		if a := s.accessTo(rules, platform, t); a.may(action) {
			visible = append(visible, a)
		}
	}
	slices.SortFunc(visible, func(a, b access) int { return cmp.Compare(a.topic.Node, b.topic.Node) })
	return visible
}

// Topics returns the topics on which a platform may act, in order of node.
func (s *Service) Topics(platform string, action policy.Action) []*policy.Topic {
	var topics []*policy.Topic
	for _, a := range s.visibleTopics(platform, action) {
		topics = append(topics, a.topic)
	}
	return topics
}

// Description is a topic as one platform sees it.
type Description struct {
	*policy.Topic
	Created time.Time
	// Labels are those that the platform can read and publish there.
	Labels label.Set
}

// Describe returns a topic, if the platform may act on it.
func (s *Service) Describe(platform, node string, action policy.Action) (Description, error) {
	a, err := s.inspect(platform, node, action)
	if err != nil {
		return Description{}, err
	}
	return Description{a.topic, time.UnixMicro(a.stored.Created), a.rules.Visible(a.member, a.topic)}, nil
}

// Items answers a query for a topic's items. The query's Topic, Labels and
// Window are filled in, and its size is cut to the Grid's limits.
func (s *Service) Items(platform, node string, q store.Query) (page store.Page, err error) {
	defer func() {
		s.Audit(audit.Event{Action: "query", Platform: platform, Topic: node, Count: int64(len(page.Items))}, err)
	}()
	s.fresh()
	a, err := s.authorize(platform, node, policy.Read)
	if err != nil {
		return page, err
	}
	if !a.topic.PersistItems {
		return page, notPersistent(node)
	}
	if err := s.expireItems(a.stored.ID, &a.topic.TopicConfig); err != nil {
		return page, err
	}
	q.Topic, q.Labels, q.Window = a.stored.ID, a.readable(), a.topic.MaxItems
	q.Limit, q.Size = min(q.Limit, a.rules.Limits.PageSize), min(q.Size, a.rules.Limits.MaxStanzaSize)
	if page, err = s.store.Items(q); errors.Is(err, store.ErrNoItem) {
		err = policy.Refuse(policy.NotFound, "the item to page from is not in topic %q", node)
	}
	return page, err
}

func notPersistent(node string) error {
	return policy.Refuse(NotPersistent, "topic %q keeps no items", node)
}

// itemExpiry returns the time before which items have expired.
func itemExpiry(config *policy.TopicConfig) int64 {
	if config.ItemExpiry == 0 {
		return 0
	}
	return time.Now().Add(-config.ItemExpiry).UnixMicro()
}

func (s *Service) expireItems(id int64, config *policy.TopicConfig) error {
	if config.ItemExpiry == 0 {
		return nil
	}
	return s.store.ExpireItems(id, itemExpiry(config))
}

// Retract removes an item: any that an owner can see, or a publisher's own.
// Subscribers are told if notify says so, or if it is nil and the topic does.
func (s *Service) Retract(platform, node, id string, notify *bool) error {
	return s.changeTopic(audit.Event{Action: "retract", Platform: platform, Topic: node, Item: id}, policy.Publish, func(c *change, a access) error {
		if !a.topic.PersistItems {
			return notPersistent(node)
		}
		visible := c.rules.Visible(a.member, a.topic)
		page, err := c.Items(store.Query{
			Topic: a.stored.ID, Labels: visible, Window: a.topic.MaxItems,
			IDs: []string{id}, Limit: len(visible), Size: 1 << 30, NoPayloads: true,
		})
		if err != nil {
			return err
		} else if len(page.Items) == 0 {
			return policy.Refuse(policy.NotFound, "topic %q has no item %.200q", node, id)
		}
		kind := store.RetractedQuietly
		if *cmp.Or(notify, &a.topic.NotifyRetract) {
			kind = store.Retracted
		}
		for _, item := range page.Items {
			if item.Publisher != platform && !a.may(policy.Moderate) {
				return policy.Refuse(policy.NotGranted, "only its publisher or an owner of the topic can retract item %.200q", id)
			}
			e := newEvent(kind, platform, a.stored)
			e.Item, e.Label, e.Marked = id, item.Label, item.Marked
			if err := c.RemoveItems(a.stored.ID, []store.Item{{ID: id, Label: item.Label, Seq: item.Seq}}); err != nil {
				return err
			}
			if err := c.Append(&store.Append{Topic: a.stored.ID, Events: []*store.Event{e}}); err != nil {
				return err
			}
		}
		return nil
	})
}

// Purge removes all the items of a topic that its owner can see.
func (s *Service) Purge(owner, node string) error {
	return s.changeTopic(audit.Event{Action: "purge", Platform: owner, Topic: node}, policy.Moderate, func(c *change, a access) error {
		if !a.topic.PersistItems {
			return notPersistent(node)
		}
		if err := c.purge(a.stored.ID, c.rules.Visible(a.member, a.topic)); err != nil {
			return err
		}
		return c.announce(a, store.Purged)
	})
}

func (c *change) purge(topic int64, labels label.Set) error {
	return c.Trim(topic, func(id label.ID) int {
		if labels.Has(id) {
			return 0
		}
		return policy.MaxItemsLimit
	})
}
