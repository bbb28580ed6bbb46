package topics

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// applied tracks how far the store has followed the rules. applyMu guards it.
type applied struct {
	enforce func(*policy.Rules)
	// floor is the revision that an earlier run of the broker reached.
	floor int64
	// settled are the last rules that the store agrees with, if any.
	settled *policy.Rules
	// ended holds revoked platforms whose subscriptions are still to be discarded.
	ended map[string]bool
	// excluded counts, by node, the items that keep allowedLabels from narrowing.
	excluded map[string]int64
}

// ErrStale reports a Policy that is not later than the one in force.
var ErrStale = errors.New("the policy is not later than the one in force")

// Apply puts a Policy in force, ends the connections and subscriptions that it
// forbids, and stores it. If storing fails it is in force all the same, and the
// Service keeps trying.
func (s *Service) Apply(p *policy.Policy) error {
	s.applyMu.Lock()
	defer s.applyMu.Unlock()
	if current := s.Rules(); current != nil && p.Revision <= current.Revision || p.Revision < s.applied.floor {
		return ErrStale
	}
	return s.apply(p)
}

func (s *Service) apply(p *policy.Policy) error {
	rules, err := p.At(time.Now())
	if err != nil {
		return err
	}
	previous := s.rules.Swap(rules)
	s.epoch.Add(1)
	s.applied.enforce(rules)
	s.auditChanges(previous, rules)
	for platform := range rules.Ended {
		if previous == nil || !previous.Ended[platform] {
			s.applied.ended[platform] = true
		}
	}
	err = s.settle(rules)
	for _, f := range s.allFeeds() {
		f.Retry()
	}
	s.signalChains()
	return err
}

func (s *Service) auditChanges(previous, rules *policy.Rules) {
	s.audit.Record(audit.Event{Action: "policy", Detail: "revision " + strconv.FormatInt(rules.Revision, 10)})
	if previous == nil {
		return
	}
	for i := range previous.Platforms {
		jid := previous.Platforms[i].JID
		if previous.Member(jid) != nil && rules.Member(jid) == nil {
			s.audit.Record(audit.Event{Action: "grant-ended", Platform: jid})
			s.limiters.Delete(jid)
		}
	}
	for _, m := range rules.Members() {
		if before := previous.Member(m.JID); before == nil {
			s.audit.Record(audit.Event{Action: "grant-started", Platform: m.JID})
		} else if !policy.SameAccess(before, m) {
			s.audit.Record(audit.Event{Action: "grant-changed", Platform: m.JID})
		}
	}
}

// settle makes the store agree with the rules.
func (s *Service) settle(rules *policy.Rules) error {
	c, excluded := &change{rules: rules}, map[string]int64{}
	err := s.store.SavePolicy(rules.Policy, func(tx *store.Tx) error {
		c.Tx = tx
		for platform := range s.applied.ended {
			if err := c.Forget(platform); err != nil {
				return err
			}
		}
		if err := c.settleTopics(s, excluded); err != nil {
			return err
		}
		if err := c.reviewChanged(s.applied.settled); err != nil {
			return err
		}
		return c.reviewChains()
	})
	if err != nil {
		return fmt.Errorf("storing the policy: %w", err)
	}
	s.applied.settled, s.applied.ended, s.applied.excluded = rules, map[string]bool{}, excluded
	return s.committed(c)
}

func (c *change) settleTopics(s *Service, excluded map[string]int64) error {
	for _, node := range c.rules.Erase {
		if t, err := c.TopicAt(node); err != nil && !errors.Is(err, store.ErrNoTopic) {
			return err
		} else if err == nil && t.Declared {
			c.effects = append(c.effects, audit.Event{Action: "erase", Topic: node})
			if err := c.erase(t); err != nil {
				return err
			}
		}
	}
	settled := s.applied.settled
	for i := range c.rules.Topics {
		t := &c.rules.Topics[i]
		if settled != nil && s.applied.excluded[t.Node] == 0 && reflect.DeepEqual(settled.Declared(t.Node), t) {
			continue
		}
		n, err := c.declare(t)
		if err != nil {
			return err
		}
		if n > 0 {
			excluded[t.Node] = n
		}
	}
	return nil
}

// declare creates, adopts or reconfigures a topic. If stored items keep its
// allowed labels from narrowing, it leaves those as they are and returns the count.
func (c *change) declare(declared *policy.Topic) (blocking int64, err error) {
	t, err := c.TopicAt(declared.Node)
	if errors.Is(err, store.ErrNoTopic) {
		c.effects = append(c.effects, audit.Event{Action: "create", Topic: declared.Node})
		t = &store.Topic{Node: declared.Node, Declared: true, Created: time.Now().UnixMicro(), Config: declared.TopicConfig}
		err = c.saveConfig(t)
	}
	if err == nil {
		err = c.declareChains(t.ID, declared.ChainFrom)
	}
	if err != nil {
		return 0, err
	}
	counts, err := c.ItemCounts(t.ID)
	if err != nil {
		return 0, err
	}
	config := declared.TopicConfig
	if shutOut := excluded(counts, &t.Config, &config); declared.PurgeExcludedItems {
		if err := c.purge(t.ID, shutOut); err != nil {
			return 0, err
		}
	} else if blocking = counts.Sum(shutOut); blocking > 0 {
		config.AllowedLabels = t.Config.AllowedLabels
	}
	if t.Declared && reflect.DeepEqual(t.Config, config) {
		return blocking, c.reviewTopic(t)
	}
	if !t.Declared {
		if err := c.dropAffiliations(t.ID); err != nil {
			return 0, err
		}
	}
	t.Declared, t.Config = true, config
	c.effects = append(c.effects, audit.Event{Action: "configure", Topic: t.Node})
	return blocking, c.saveConfig(t)
}

func (c *change) dropAffiliations(topic int64) error {
	held, err := c.Affiliations(topic)
	for platform := range held {
		if err == nil {
			err = c.SetAffiliation(topic, platform, policy.None)
		}
	}
	return err
}

// reviewChanged reviews the subscriptions of the platforms whose access differs
// from what it was under the earlier rules.
func (c *change) reviewChanged(earlier *policy.Rules) error {
	if earlier == nil {
		if err := c.review(c.AllSubscriptions()); err != nil {
			return err
		}
	}
	for _, m := range c.rules.Members() {
		var err error
		if earlier != nil {
			if policy.SameAccess(earlier.Member(m.JID), m) {
				continue
			}
			err = c.review(c.SubscriptionsOf(m.JID, 0))
		}
		for _, node := range m.Receives() {
			err = errors.Join(err, c.subscribeReceiver(m, node))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// keepRulesCurrent enforces what has expired, and retries what could not be stored.
func (s *Service) keepRulesCurrent(retry bool) error {
	s.applyMu.Lock()
	defer s.applyMu.Unlock()
	switch rules := s.Rules(); {
	case rules == nil:
		return nil
	case !rules.Until.IsZero() && !time.Now().Before(rules.Until):
		return s.apply(rules.Policy)
	case retry && (s.applied.settled != rules || len(s.applied.excluded) > 0 && s.anyUnblocked()):
		return s.settle(rules)
	}
	return nil
}

// anyUnblocked reports whether the items that held up a narrowing have changed in number.
func (s *Service) anyUnblocked() bool {
	for node, blocking := range s.applied.excluded {
		t, err := s.store.TopicAt(node)
		if err != nil {
			return false
		}
		counts, err := s.store.ItemCounts(t.ID)
		if err == nil && counts.Sum(excluded(counts, &t.Config, &s.Rules().Declared(node).TopicConfig)) != blocking {
			return true
		}
	}
	return false
}
