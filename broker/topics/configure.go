package topics

import (
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// EditConfig changes a topic's configuration, or refuses to.
type EditConfig func(*policy.TopicConfig) error

// Create makes a topic that belongs to the platform, and returns its node. An
// empty node is generated, within the platform's createTopics.
func (s *Service) Create(platform, node string, edit EditConfig) (string, error) {
	if node == "" {
		node = instantNode(s.Rules().Member(platform))
	}
	err := s.change(func(c *change) error {
		member := c.rules.Member(platform)
		if err := c.checkCreate(member, node); err != nil {
			return err
		}
		t := &store.Topic{Node: node, Creator: platform, Created: time.Now().UnixMicro(), Config: c.rules.TopicDefaults}
		if err := edit(&t.Config); err != nil {
			return err
		}
		if err := checkLabels(c.rules, member, &t.Config); err != nil {
			return err
		}
		if err := c.saveConfig(t); err != nil {
			return err
		}
		return c.SetAffiliation(t.ID, platform, policy.Owner)
	})
	s.Audit(audit.Event{Action: "create", Platform: platform, Topic: node}, err)
	return node, err
}

func instantNode(m *policy.Member) string {
	unique := strings.ToLower(rand.Text())
	if m != nil {
		for _, pattern := range m.Create {
			if strings.Contains(pattern, "*") {
				return strings.ReplaceAll(strings.Replace(pattern, "*", unique, 1), "*", "")
			}
		}
	}
	return unique
}

func (c *change) checkCreate(member *policy.Member, node string) error {
	if err := c.rules.DecideCreate(member, node).Err(); err != nil {
		return err
	}
	if len(node) > MaxIDLength {
		return policy.Refuse(Invalid, "a node ID can be at most %d bytes long", MaxIDLength)
	}
	if _, err := c.TopicAt(node); err == nil || c.rules.Declared(node) != nil {
		return policy.Refuse(Exists, "the name %q is taken", node)
	} else if !errors.Is(err, store.ErrNoTopic) {
		return err
	}
	created, err := c.TopicsCreatedBy(member.JID)
	if limit := c.rules.Limits.TopicsPerPlatform; err == nil && created >= limit {
		return policy.Refuse(TooManyTopics, "this platform has reached the limit of %d topics (topicsPerPlatform)", limit)
	}
	return err
}

// checkLabels follows XEP-0314 §7.1.
func checkLabels(rules *policy.Rules, owner *policy.Member, config *policy.TopicConfig) error {
	if config.Label != 0 && !owner.Clearance.Has(config.Label) {
		return policy.Refuse(Invalid, "that label would hide the topic from one of its owners")
	}
	if config.DefaultLabel != 0 && !config.Allows(config.DefaultLabel) {
		return policy.Refuse(Invalid, "the default label %s is not within the topic's clearance", rules.LabelName(config.DefaultLabel))
	}
	return nil
}

// Configure changes the configuration of a topic that was created over XMPP.
func (s *Service) Configure(owner, node string, edit EditConfig) error {
	return s.changeTopic(audit.Event{Action: "configure", Platform: owner, Topic: node}, policy.Configure, func(c *change, a access) error {
		old, config := a.stored.Config, &a.stored.Config
		if err := edit(config); err != nil {
			return err
		}
		config.AllowedLabels = keepUnseen(c.rules, a.member, &old, config.AllowedLabels)
		if err := c.checkConfigure(a, &old, config); err != nil {
			return err
		}
		if err := c.saveConfig(a.stored); err != nil || !config.NotifyConfig {
			return err
		}
		return c.announce(a, store.Configured)
	})
}

// keepUnseen leaves alone whether the topic allows labels that its owner is not
// cleared for: the owner was not offered them.
func keepUnseen(rules *policy.Rules, owner *policy.Member, old *policy.TopicConfig, chosen label.Set) label.Set {
	before := old.AllowedLabels
	if len(before) == 0 {
		before = rules.Catalog.All
	}
	unseen := before.Intersect(rules.Catalog.All).Without(owner.Clearance)
	if len(chosen) > 0 {
		return chosen.Union(unseen)
	}
	if len(old.AllowedLabels) == 0 || len(unseen.Union(owner.Clearance)) == len(rules.Catalog.All) {
		return nil
	}
	return owner.Clearance.Union(unseen)
}

func (c *change) checkConfigure(a access, old, config *policy.TopicConfig) error {
	held, err := c.Affiliations(a.stored.ID)
	if err != nil {
		return err
	}
	for platform, affiliation := range held {
		if m := c.rules.Member(platform); m != nil && affiliation == policy.Owner && config.Label != old.Label {
			if err := checkLabels(c.rules, m, config); err != nil {
				return err
			}
		}
	}
	if err := checkLabels(c.rules, a.member, config); err != nil {
		return err
	}
	if old.LabelFromPayload && (!config.LabelFromPayload || config.PayloadType != old.PayloadType) && len(c.rules.Catalog.All.Without(a.member.Clearance)) > 0 {
		return policy.Refuse(policy.NotGranted, "only an owner that is cleared for every label can stop topic %q from honouring markings", a.stored.Node)
	}
	counts, err := c.ItemCounts(a.stored.ID)
	if err != nil {
		return err
	}
	if n := counts.Sum(excluded(counts, old, config).Intersect(a.member.Clearance)); n > 0 {
		return policy.Refuse(Invalid, "that clearance excludes %d stored items; retract or purge them first", n)
	}
	expiresSooner := config.ItemExpiry > 0 && (old.ItemExpiry == 0 || config.ItemExpiry < old.ItemExpiry)
	if keptItems(config) < keptItems(old) || expiresSooner || config.Retention < old.Retention {
		return checkNoneHidden(a, counts)
	}
	return nil
}

// excluded returns the labels of the stored items that a new configuration shuts out.
func excluded(counts store.Counts, old, config *policy.TopicConfig) label.Set {
	var ids []label.ID
	for id := range counts {
		if old.Allows(id) && !config.Allows(id) {
			ids = append(ids, id)
		}
	}
	return label.NewSet(ids...)
}

// checkNoneHidden keeps an owner from destroying what it cannot see, at the price
// of telling it that there is something.
func checkNoneHidden(a access, counts store.Counts) error {
	if len(counts.Labels().Intersect(a.rules.Catalog.All).Without(a.member.Clearance)) > 0 {
		return policy.Refuse(policy.NotGranted, "this needs an owner that is cleared for all that topic %q holds", a.stored.Node)
	}
	return nil
}

// saveConfig stores a topic, and makes its items and subscriptions agree with it.
func (c *change) saveConfig(t *store.Topic) error {
	if err := c.SaveTopic(t); err != nil {
		return err
	}
	if err := c.Trim(t.ID, func(label.ID) int { return keptItems(&t.Config) }); err != nil {
		return err
	}
	return c.reviewTopic(t)
}

func (c *change) reviewTopic(t *store.Topic) error {
	if err := c.review(c.SubscriptionsTo(t.ID)); err != nil {
		return err
	}
	return c.subscribeReceivers(t.Node)
}

// Delete erases a topic that was created over XMPP.
func (s *Service) Delete(owner, node string) error {
	return s.changeTopic(audit.Event{Action: "delete", Platform: owner, Topic: node}, policy.Configure, func(c *change, a access) error {
		counts, err := c.ItemCounts(a.stored.ID)
		if err != nil {
			return err
		}
		if err := checkNoneHidden(a, counts); err != nil {
			return err
		}
		return c.erase(a.stored)
	})
}

func (c *change) erase(t *store.Topic) error {
	subs, err := c.SubscriptionsTo(t.ID)
	if err != nil {
		return err
	}
	for _, sub := range subs {
		if err := c.cancel(access{stored: t}, sub, store.TopicDeleted, "the topic was deleted"); err != nil {
			return err
		}
	}
	chains, err := c.chainsOf(t.ID)
	for _, chain := range chains {
		err = errors.Join(err, c.removeChain(chain))
	}
	if c.reviewed = true; err != nil {
		return err
	}
	return c.DeleteTopic(t.ID)
}
