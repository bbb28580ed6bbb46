package topics

import (
	"errors"
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// change is a write transaction. It decides from what the transaction reads and
// not from the cache, so no other change can come between decision and effect.
type change struct {
	*store.Tx
	rules *policy.Rules
	// effects are audited if the transaction commits.
	effects []audit.Event
	// reviewed is set once rights or topics may have changed, which chains depend on.
	reviewed bool
}

func (s *Service) change(apply func(*change) error) error {
	c := new(change)
	err := s.store.Update(func(tx *store.Tx) error {
		c.Tx, c.rules = tx, s.Rules()
		if err := apply(c); err != nil || !c.reviewed {
			return err
		}
		return c.reviewChains()
	})
	if err != nil {
		return err
	}
	return s.committed(c)
}

func (s *Service) committed(c *change) error {
	for _, e := range c.effects {
		s.audit.Record(e)
	}
	return s.sync()
}

// changeTopic authorizes, applies and audits a platform's request about a topic.
func (s *Service) changeTopic(entry audit.Event, action policy.Action, apply func(*change, access) error) error {
	err := s.change(func(c *change) error {
		a, err := c.accessAt(entry.Platform, entry.Topic)
		if err != nil {
			return err
		}
		if err := a.decide(action, entry.Topic).Err(); err != nil {
			return err
		}
		return apply(c, a)
	})
	s.Audit(entry, err)
	return err
}

func (c *change) accessAt(platform, node string) (access, error) {
	stored, err := c.TopicAt(node)
	if err != nil && !errors.Is(err, store.ErrNoTopic) {
		return access{}, err
	}
	return c.accessTo(platform, stored)
}

func (c *change) accessTo(platform string, stored *store.Topic) (a access, err error) {
	a = access{rules: c.rules, member: c.rules.Member(platform), stored: stored}
	if stored != nil {
		a.topic = resolve(c.rules, stored)
		a.held, err = c.Affiliation(stored.ID, platform)
	}
	return a, err
}

// announce puts an event that is about no item in a topic's log.
func (c *change) announce(a access, kind store.Kind) error {
	return c.Append(&store.Append{Topic: a.stored.ID, Events: []*store.Event{newEvent(kind, a.member.JID, a.stored)}})
}

// review ends the subscriptions that have lost their right, and starts the
// pending ones that have gained it. Where the platform or the topic is only
// missing from the Policy, the subscription is kept, and delivers nothing.
func (c *change) review(subs []store.Subscription, err error) error {
	if err != nil {
		return err
	}
	c.reviewed = true
	var stored *store.Topic
	for _, sub := range subs {
		if stored == nil || stored.ID != sub.Topic {
			if stored, err = c.Topic(sub.Topic); err != nil {
				return err
			}
		}
		a, err := c.accessTo(sub.Platform, stored)
		if err != nil {
			return err
		}
		if a.topic == nil || a.member == nil {
			continue
		}
		switch refusal := a.decide(policy.Read, stored.Node).Refusal; {
		case sub.Address == ReceiverAddress(sub.Platform) && !slices.Contains(a.member.Receives(), stored.Node):
			err = c.cancel(a, sub, store.Unsubscribed, "the grant's receiver no longer lists the topic")
		case refusal == nil && sub.Pending:
			err = c.activate(a, sub)
		case refusal == nil, sub.Pending && refusal.Reason == policy.NotApproved:
		case refusal.Reason == policy.NotFound: // XEP-0314 §7.1.1
			err = c.cancel(a, sub, store.TopicDeleted, refusal.Cause())
		default:
			err = c.cancel(a, sub, store.Unsubscribed, refusal.Cause())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// activate starts a subscription that someone other than its platform decided on.
func (c *change) activate(a access, sub store.Subscription) error {
	sub.Pending, sub.Since = false, a.stored.Head
	if err := c.SaveSubscription(sub); err != nil {
		return err
	}
	c.effects = append(c.effects, audit.Event{Action: "subscription-started", Platform: sub.Platform, Topic: a.stored.Node})
	if err := c.notify(sub.Platform, store.Subscribed, a.stored.Node, sub.Address); err != nil {
		return err
	}
	last, err := c.lastItem(a, sub)
	if err != nil || last == nil {
		return err
	}
	last.Kind, last.Origin = store.LastItem, a.stored.Node
	return c.post(notices, sub.Platform, last)
}

// cancel ends a subscription that its platform did not ask to end, and tells it.
func (c *change) cancel(a access, sub store.Subscription, notice store.Kind, why string) error {
	if err := c.unsubscribe(a, sub); err != nil {
		return err
	}
	c.effects = append(c.effects, audit.Event{Action: "subscription-ended", Platform: sub.Platform, Topic: a.stored.Node, Detail: why})
	if isInternal(sub.Address) {
		return nil
	}
	return c.notify(sub.Platform, notice, a.stored.Node, sub.Address)
}

// unsubscribe also withdraws an approval along with the last subscription.
func (c *change) unsubscribe(a access, sub store.Subscription) error {
	if err := c.DeleteSubscription(sub); err != nil || a.held != policy.Approved {
		return err
	}
	rest, err := c.SubscriptionsOf(sub.Platform, sub.Topic)
	if err != nil || slices.ContainsFunc(rest, func(other store.Subscription) bool { return !isInternal(other.Address) }) {
		return err
	}
	return c.withdrawApproval(sub)
}

// withdrawApproval also ends all that rested on it: other addresses, and chains.
func (c *change) withdrawApproval(sub store.Subscription) error {
	if err := c.SetAffiliation(sub.Topic, sub.Platform, policy.None); err != nil {
		return err
	}
	return c.review(c.SubscriptionsOf(sub.Platform, sub.Topic))
}

func (c *change) lastItem(a access, sub store.Subscription) (*store.Event, error) {
	if !a.topic.SendLastItem || sub.Muted {
		return nil, nil
	}
	page, err := c.Items(store.Query{
		Topic: sub.Topic, Labels: limited(a.readable(), sub.Options),
		Window: a.topic.MaxItems, Backwards: true, Limit: 1,
	})
	if err != nil || len(page.Items) == 0 || page.Items[0].At < itemExpiry(&a.topic.TopicConfig) {
		return nil, err
	}
	return page.Items[0], nil
}
