package topics

import (
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// resolve returns a stored topic as the rules have it, or nil if it is closed.
func resolve(rules *policy.Rules, stored *store.Topic) *policy.Topic {
	if declared := rules.Declared(stored.Node); declared != nil {
		t := *declared
		// Narrowing these can be refused, so it takes effect through the store.
		t.AllowedLabels = stored.Config.AllowedLabels
		return &t
	}
	if stored.Declared || isInternal(stored.Node) {
		return nil
	}
	return &policy.Topic{Node: stored.Node, TopicConfig: stored.Config}
}

// access is one platform's view of one topic, under one set of rules.
type access struct {
	rules  *policy.Rules
	member *policy.Member
	stored *store.Topic
	topic  *policy.Topic
	held   policy.Affiliation
}

func (s *Service) accessTo(rules *policy.Rules, platform string, t *topic) access {
	a := access{rules: rules, member: rules.Member(platform)}
	if t != nil {
		a.stored, a.held = t.standing(platform)
		a.topic = resolve(rules, a.stored)
	}
	return a
}

// decide makes a missing topic look like a hidden one, also to a platform that
// has no grant.
func (a access) decide(action policy.Action, node string) policy.Decision {
	if a.topic == nil && a.member != nil {
		return policy.Decision{Refusal: policy.Missing(node, "")}
	}
	return a.rules.Decide(a.member, action, a.topic, a.held)
}

func (a access) may(action policy.Action) bool {
	return a.topic != nil && a.rules.Decide(a.member, action, a.topic, a.held).Allowed()
}

// authorize decides from the cache, for requests that change nothing but the log.
func (s *Service) authorize(platform, node string, action policy.Action) (access, error) {
	a := s.accessTo(s.Rules(), platform, s.topicAt(node))
	return a, a.decide(action, node).Err()
}

// inspect authorizes a request to look at a topic, which is audited only if it is refused.
func (s *Service) inspect(platform, node string, action policy.Action) (access, error) {
	s.fresh()
	a, err := s.authorize(platform, node, action)
	if err != nil {
		s.Audit(audit.Event{Action: string(action), Platform: platform, Topic: node}, err)
	}
	return a, err
}

// May reports whether a platform may act on a topic.
func (s *Service) May(platform, node string, action policy.Action) bool {
	_, err := s.authorize(platform, node, action)
	return err == nil
}

// readable returns the labels of the items that may be sent to the platform.
func (a access) readable() label.Set {
	if !a.may(policy.Read) {
		return nil
	}
	return a.cleared()
}

// cleared is readable for a platform that is known to have the right. At a peer the
// items also have the topic's label, and it must be cleared for both together.
func (a access) cleared() label.Set {
	visible := a.rules.Visible(a.member, a.topic)
	if a.member.Peer == nil {
		return visible
	}
	return slices.DeleteFunc(slices.Clone(visible), func(id label.ID) bool {
		covering := a.rules.Covering(a.topic, id)
		return covering == nil || !a.member.Clearance.Has(covering.ID)
	})
}

// MayRead reports whether a topic's items with the given label may be sent to a platform now.
func (s *Service) MayRead(platform, node string, id label.ID) bool {
	return s.accessTo(s.Rules(), platform, s.topicAt(node)).readable().Has(id)
}

// Guard returns a function that reports whether a platform still has all the
// clearance, and all the rights on a topic, that it has now. An answer that has
// waited may be sent only if it does.
func (s *Service) Guard(platform, node string) func() bool {
	epoch := s.Epoch()
	before := s.accessTo(s.Rules(), platform, s.topicAt(node))
	return func() bool {
		if before.member == nil || s.Epoch() == epoch {
			return true
		}
		now := s.accessTo(s.Rules(), platform, s.topicAt(node))
		lost := func(action policy.Action) bool { return before.may(action) && !now.may(action) }
		return now.member != nil && len(before.member.Clearance.Without(now.member.Clearance)) == 0 &&
			!lost(policy.Discover) && !lost(policy.Moderate) && len(before.readable().Without(now.readable())) == 0
	}
}
