package topics

import (
	"cmp"
	"maps"
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// Standing is a platform's rights on a topic, from its grant and its affiliation together.
type Standing struct {
	Node, Platform string
	Affiliation    policy.Affiliation
}

// Standings returns a platform's standing with one topic, or with all if node is empty.
func (s *Service) Standings(platform, node string) ([]Standing, error) {
	if node != "" {
		if _, err := s.inspect(platform, node, policy.See); err != nil {
			return nil, err
		}
	}
	var all []Standing
	for _, a := range s.visibleTopics(platform, policy.See) {
		if held := a.rules.Standing(a.member, a.topic, a.held); held != policy.None && cmp.Or(node, a.topic.Node) == a.topic.Node {
			all = append(all, Standing{a.topic.Node, platform, held})
		}
	}
	return all, nil
}

// Affiliates returns every platform's standing with a topic, for its owner.
func (s *Service) Affiliates(owner, node string) ([]Standing, error) {
	a, err := s.inspect(owner, node, policy.Moderate)
	if err != nil {
		return nil, err
	}
	held, err := s.store.Affiliations(a.stored.ID)
	var all []Standing
	for _, m := range a.rules.Members() {
		if standing := a.rules.Standing(m, a.topic, held[m.JID]); standing != policy.None {
			all = append(all, Standing{node, m.JID, standing})
		}
	}
	return all, err
}

// Affiliate sets a platform's affiliation with a topic that was created over
// XMPP. Taking the affiliation away ends the platform's subscriptions.
func (s *Service) Affiliate(owner, node, platform string, affiliation policy.Affiliation) error {
	entry := audit.Event{Action: "affiliate", Platform: owner, Topic: node, Target: platform, Detail: cmp.Or(string(affiliation), "none")}
	return s.changeTopic(entry, policy.Configure, func(c *change, ownerAccess access) error {
		a, err := c.accessTo(platform, ownerAccess.stored)
		if err != nil {
			return err
		}
		if affiliation != policy.None && a.member == nil {
			return policy.Refuse(Invalid, "%s has no grant", platform)
		} else if affiliation != policy.None && affiliation != policy.Outcast && a.member.Peer != nil {
			return policy.Refuse(Invalid, "%s is at a peer, and has only the rights of its grant", platform)
		}
		if err := c.SetAffiliation(a.stored.ID, platform, affiliation); err != nil {
			return err
		}
		if a.held == policy.Owner {
			if held, err := c.Affiliations(a.stored.ID); err != nil {
				return err
			} else if !slices.Contains(slices.Collect(maps.Values(held)), policy.Owner) {
				return policy.Refuse(Invalid, "topic %q would be left without an owner", node)
			}
		}
		if err := c.subscribeReceivers(node); err != nil {
			return err
		}
		subs, err := c.SubscriptionsOf(platform, a.stored.ID)
		for _, sub := range subs {
			if err == nil && affiliation == policy.None && !isInternal(sub.Address) {
				err = c.cancel(a, sub, store.Unsubscribed, "an owner removed its affiliation")
			}
		}
		if err != nil {
			return err
		}
		return c.review(c.SubscriptionsOf(platform, a.stored.ID))
	})
}
