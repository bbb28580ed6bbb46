package topics

import (
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// maxAddresses bounds one platform's subscriptions to one topic.
const maxAddresses = 16

// Subscription is a subscription as platforms see it.
type Subscription struct {
	Node, Address string
	Pending       bool
	Options       store.Options
}

func view(node string, sub store.Subscription) Subscription {
	return Subscription{Node: node, Address: sub.Address, Pending: sub.Pending, Options: sub.Options}
}

// EditOptions changes the options of a subscription, or refuses to.
type EditOptions func(*store.Options) error

// Subscribe subscribes one of a platform's addresses, or asks the topic's owners
// to. Subscribing again keeps the cursor. It also returns the last published
// item, if the topic sends that to new subscribers.
func (s *Service) Subscribe(platform, node, address string, edit EditOptions) (result Subscription, last *Delivery, err error) {
	err = s.changeTopic(audit.Event{Action: "subscribe", Platform: platform, Topic: node}, policy.See, func(c *change, a access) error {
		refusal := a.decide(policy.Read, node).Refusal
		if refusal != nil && refusal.Reason != policy.NotApproved {
			return refusal
		}
		sub, found, err := c.subscriptionOrNew(a, address)
		if err != nil {
			return err
		} else if found && sub.Pending {
			return policy.Refuse(Pending, "the subscription to topic %q is waiting for approval", node)
		}
		if err := edit(&sub.Options); err != nil {
			return err
		}
		sub.Pending = refusal != nil
		if err := c.SaveSubscription(sub); err != nil {
			return err
		}
		if result = view(node, sub); found {
			return nil
		} else if sub.Pending {
			return c.askOwners(a, sub)
		}
		item, err := c.lastItem(a, sub)
		if item != nil {
			last = &Delivery{Event: &Event{Event: item}, Rules: a.rules, Topic: a.topic, Address: address, Delayed: true, Remote: a.member.Peer != nil}
		}
		return err
	})
	return result, last, err
}

func (c *change) subscriptionOrNew(a access, address string) (sub store.Subscription, found bool, err error) {
	subs, err := c.SubscriptionsOf(policy.Bare(address), a.stored.ID)
	if i := slices.IndexFunc(subs, func(sub store.Subscription) bool { return sub.Address == address }); i >= 0 {
		return subs[i], true, nil
	}
	if len(subs) >= maxAddresses {
		err = policy.Refuse(TooManySubscribers, "a platform can subscribe at most %d addresses to one topic", maxAddresses)
	}
	return store.Subscription{Topic: a.stored.ID, Address: address, Platform: policy.Bare(address), Since: a.stored.Head}, false, err
}

func (c *change) subscription(a access, address string) (store.Subscription, error) {
	sub, found, err := c.subscriptionOrNew(a, address)
	if _, full := err.(*policy.Refusal); full || err == nil && !found { //nolint:errorlint // it is not wrapped
		err = policy.Refuse(NotSubscribed, "%s is not subscribed to topic %q", address, a.stored.Node)
	}
	return sub, err
}

func (c *change) askOwners(a access, sub store.Subscription) error {
	held, err := c.Affiliations(a.stored.ID)
	if err != nil {
		return err
	}
	for _, m := range c.rules.Members() {
		if c.rules.Decide(m, policy.Moderate, a.topic, held[m.JID]).Allowed() {
			if err := c.notify(m.JID, store.Requested, a.stored.Node, sub.Address); err != nil {
				return err
			}
		}
	}
	return nil
}

// Unsubscribe ends a subscription and discards its backlog.
func (s *Service) Unsubscribe(platform, node, address string) error {
	return s.changeTopic(audit.Event{Action: "unsubscribe", Platform: platform, Topic: node}, policy.See, func(c *change, a access) error {
		sub, err := c.subscription(a, address)
		if err != nil {
			return err
		}
		return c.unsubscribe(a, sub)
	})
}

// SetOptions changes the options of a subscription.
func (s *Service) SetOptions(platform, node, address string, edit EditOptions) error {
	return s.changeTopic(audit.Event{Action: "subscription-options", Platform: platform, Topic: node}, policy.See, func(c *change, a access) error {
		sub, err := c.subscription(a, address)
		if err != nil {
			return err
		}
		if err := edit(&sub.Options); err != nil {
			return err
		}
		return c.SaveSubscription(sub)
	})
}

// Subscriptions returns a platform's subscriptions to one topic, or to all if node is empty.
func (s *Service) Subscriptions(platform, node string) ([]Subscription, error) {
	var only int64
	if node != "" {
		a, err := s.inspect(platform, node, policy.See)
		if err != nil {
			return nil, err
		}
		only = a.stored.ID
	}
	subs, err := s.store.SubscriptionsOf(platform, only)
	var visible []Subscription
	for _, sub := range subs {
		if a := s.accessTo(s.Rules(), platform, s.topicByID(sub.Topic)); a.may(policy.See) && !isInternal(sub.Address) {
			visible = append(visible, view(a.topic.Node, sub))
		}
	}
	return visible, err
}

// Subscribers returns all subscriptions to a topic, for its owner.
func (s *Service) Subscribers(owner, node string) ([]Subscription, error) {
	a, err := s.inspect(owner, node, policy.Moderate)
	if err != nil {
		return nil, err
	}
	subs, err := s.store.SubscriptionsTo(a.stored.ID)
	var all []Subscription
	for _, sub := range subs {
		if !isInternal(sub.Address) {
			all = append(all, view(node, sub))
		}
	}
	return all, err
}

// Verdict is an owner's decision on the subscription of an address.
type Verdict struct {
	Address    string
	Subscribed bool
	// Answer is set if it answers a request, and so needs one to be pending.
	Answer bool
}

// Decide starts or ends a subscription on behalf of a topic's owner.
func (s *Service) Decide(owner, node string, v Verdict) error {
	entry := audit.Event{Action: "manage-subscription", Platform: owner, Topic: node, Target: v.Address}
	return s.changeTopic(entry, policy.Moderate, func(c *change, ownerAccess access) error {
		a, err := c.accessTo(policy.Bare(v.Address), ownerAccess.stored)
		if err != nil {
			return err
		}
		sub, found, err := c.subscriptionOrNew(a, v.Address)
		switch {
		case err != nil:
			return err
		case v.Answer && !sub.Pending:
			return policy.Refuse(NotSubscribed, "%s has no request pending on topic %q", v.Address, node)
		case !v.Subscribed && found:
			if err := c.cancel(a, sub, store.Unsubscribed, "an owner ended it"); err != nil || a.held != policy.Approved {
				return err
			}
			return c.withdrawApproval(sub)
		case !v.Subscribed, found && !sub.Pending:
			return nil
		default:
			return c.approve(a, sub)
		}
	})
}

func (c *change) approve(a access, sub store.Subscription) error {
	if !a.may(policy.Read) {
		// An approval has no place beside another affiliation, bar one it completes.
		raised := map[policy.Affiliation]policy.Affiliation{policy.None: policy.Approved, policy.PublishOnly: policy.Publisher}
		if a.held = raised[a.held]; a.member == nil || a.member.Peer != nil || a.topic.AccessModel != policy.Authorize || a.held == policy.None || !a.may(policy.Read) {
			return policy.Refuse(Invalid, "%s may not read topic %q", sub.Address, a.stored.Node)
		}
		if err := c.SetAffiliation(sub.Topic, sub.Platform, a.held); err != nil {
			return err
		}
	}
	if err := c.activate(a, sub); err != nil {
		return err
	}
	// The approval is the platform's, so its other addresses stop waiting too.
	return c.review(c.SubscriptionsOf(sub.Platform, sub.Topic))
}

// Remind sends an owner the requests that are pending on a topic once more.
func (s *Service) Remind(owner, node string) error {
	return s.changeTopic(audit.Event{Action: "get-pending", Platform: owner, Topic: node}, policy.Moderate, func(c *change, a access) error {
		subs, err := c.SubscriptionsTo(a.stored.ID)
		for _, sub := range subs {
			if sub.Pending && err == nil {
				err = c.notify(owner, store.Requested, node, sub.Address)
			}
		}
		return err
	})
}
