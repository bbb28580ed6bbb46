package topics

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// applied tracks how far the store has followed the rules. applyMu guards it.
type applied struct {
	// floor is the revision that an earlier run of the broker reached.
	floor int64
	// granted are the rules of the latest Policy, and settled the last that the store agrees with.
	granted, settled *policy.Rules
	// ended holds revoked platforms whose subscriptions are still to be discarded.
	ended map[string]bool
}

// ErrStale reports a Policy that is not later than the one in force.
var ErrStale = errors.New("the policy is not later than the one in force")

// Apply puts a Policy in force, ends the connections and subscriptions that it
// forbids, and stores it. If storing fails it is in force all the same, and the
// Service keeps trying.
func (s *Service) Apply(p *policy.Policy) error {
	s.applyMu.Lock()
	defer s.applyMu.Unlock()
	if current := s.applied.granted; current != nil && p.Revision <= current.Revision || p.Revision < s.applied.floor {
		return ErrStale
	}
	return s.apply(p)
}

func (s *Service) apply(p *policy.Policy) error {
	rules, err := p.At(time.Now())
	if err != nil {
		return err
	}
	previous := s.applied.granted
	s.applied.granted = rules
	s.stand(rules, func(*fitness) {})
	s.auditChanges(previous, rules)
	for platform := range rules.Ended {
		if previous == nil || !previous.Ended[platform] {
			s.applied.ended[platform] = true
		}
	}
	defer s.retryFeeds()
	return s.settle(rules)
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
	c, earlier := &change{rules: rules}, s.applied.settled
	err := s.store.SavePolicy(rules.Policy, func(tx *store.Tx, before int64) error {
		c.Tx = tx
		switch {
		case earlier == nil || before == earlier.Revision:
			return c.follow(earlier, s.applied.ended)
		case before == rules.Revision:
			return nil // another replica has done all this
		default: // the store has seen a Policy that this replica has not
			return c.follow(nil, s.applied.ended)
		}
	})
	if err != nil {
		return fmt.Errorf("storing the policy: %w", err)
	}
	s.applied.settled, s.applied.ended = rules, map[string]bool{}
	return s.committed(c)
}

// keepRulesCurrent enforces what has expired. With retry it also stores what
// could not be stored, and notices a store that has changed under it.
func (s *Service) keepRulesCurrent(retry bool) error {
	if retry {
		id, err := s.store.ID()
		if err != nil {
			return err
		}
		s.stand(nil, func(f *fitness) { f.storeID = id })
	}
	s.applyMu.Lock()
	defer s.applyMu.Unlock()
	switch rules := s.applied.granted; {
	case rules == nil:
		return nil
	case !rules.Until.IsZero() && !time.Now().Before(rules.Until):
		return s.apply(rules.Policy)
	case !retry:
		return nil
	case s.applied.settled == rules:
		held, err := s.heldNarrowings(rules)
		if err != nil || !slices.Contains(slices.Collect(maps.Values(held)), 0) {
			return err
		}
		s.applied.settled = nil
		fallthrough
	default:
		return s.settle(rules)
	}
}

// heldNarrowings counts, for each topic whose allowedLabels are not yet as
// declared, the items that are in the way.
func (s *Service) heldNarrowings(rules *policy.Rules) (map[string]int64, error) {
	held := map[string]int64{}
	for i := range rules.Topics {
		declared := &rules.Topics[i]
		a := s.accessTo(rules, "", s.topicAt(declared.Node))
		if a.stored == nil || slices.Equal(a.stored.Config.AllowedLabels, declared.AllowedLabels) {
			continue
		}
		counts, err := s.store.ItemCounts(a.stored.ID)
		if err != nil {
			return nil, err
		}
		held[declared.Node] = counts.Sum(excluded(counts, &a.stored.Config, &declared.TopicConfig))
	}
	return held, nil
}
