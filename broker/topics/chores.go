package topics

import (
	"context"
	"log/slog"
	"math"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// How often the housekeeping runs.
const (
	expireRulesEvery = 50 * time.Millisecond
	saveCursorsEvery = 250 * time.Millisecond
	retryEvery       = time.Second
	sweepEvery       = time.Second
	tidyEvery        = 30 * time.Second
)

func (s *Service) startChores(ctx context.Context) {
	chainsChanged := NewSignal()
	s.WatchChains(chainsChanged)
	s.running.Go(func() { s.runLocalChains(ctx, chainsChanged) })
	s.every(ctx, expireRulesEvery, nil, "enforcing expiry", func() error { return s.keepRulesCurrent(false) })
	s.every(ctx, retryEvery, nil, "storing the policy", func() error { return s.keepRulesCurrent(true) })
	s.every(ctx, retryEvery, nil, "reading changes", s.sync)
	s.every(ctx, saveCursorsEvery, s.cursors.urgent, "saving cursors", s.saveCursors)
	round := 0
	s.every(ctx, sweepEvery, nil, "sweeping the logs", func() error { round++; return s.sweep(ctx, round) })
	s.every(ctx, tidyEvery, nil, "tidying the store", s.tidy)
}

// every runs a chore until ctx ends. It logs the first failure of a series.
func (s *Service) every(ctx context.Context, period time.Duration, sooner Signal, name string, chore func() error) {
	s.running.Go(func() {
		ticker := time.NewTicker(period)
		defer ticker.Stop()
		for failing := false; ; {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			case <-sooner:
			}
			err := chore()
			if err != nil && !failing {
				slog.Error(name+" failed, and will be retried", "error", err)
			}
			failing = err != nil
		}
	})
}

// sweepsPerRound is about how many logs one round looks at. Where more hold events,
// as the mailboxes of many absent platforms do, they take turns.
const sweepsPerRound = 100

// sweep removes the events that everyone has confirmed or that are past their
// retention, and audits those that a subscriber never got.
func (s *Service) sweep(ctx context.Context, round int) error {
	rules := s.Rules()
	if rules == nil || !rules.Leading {
		return nil
	}
	unswept, err := s.store.Unswept(round, sweepsPerRound)
	if err != nil {
		return err
	}
	for i := range unswept {
		stored, t := &unswept[i], s.topicByID(unswept[i].ID)
		if t == nil || resolve(rules, stored) == nil && !isInternal(t.node) {
			continue // a closed topic is kept as it is
		}
		for more := true; more && ctx.Err() == nil; {
			var lost []store.Backlog
			sweep := store.Sweep{Topic: t.id, Expiry: time.Now().Add(-stored.Config.Retention).UnixMicro(), Hold: t.slowestReader()}
			if lost, more, err = s.store.Sweep(sweep); err != nil {
				return err
			}
			for _, b := range lost {
				s.audit.Record(audit.Event{
					Action: "expired", Platform: printable(b.Address), Topic: printable(b.Node), Count: b.Events,
					Detail: "events passed the topic's retention before this subscriber confirmed them",
				})
			}
		}
	}
	return nil
}

// printable shows an internal name with a mark in place of its control character.
func printable(name string) string { return strings.ReplaceAll(name, internal, "~") }

// slowestReader can be behind the stored cursor, which follows the fastest of a
// platform's connections.
func (t *topic) slowestReader() int64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	slowest := int64(math.MaxInt64)
	for fl := range t.followers {
		slowest = min(slowest, fl.confirmed.Load())
	}
	return slowest
}

func (s *Service) tidy() error {
	rules := s.Rules()
	if rules == nil {
		return nil
	}
	idle := time.Now().Add(-late).UnixMicro()
	for _, t := range s.allTopics() {
		t.mu.Lock()
		if events := t.recent.events; len(events) > 0 && events[len(events)-1].At < idle {
			s.forgetRecent(t)
		}
		open := resolve(rules, t.stored)
		t.mu.Unlock()
		if open != nil && rules.Leading {
			if err := s.expireItems(t.id, &open.TopicConfig); err != nil {
				return err
			}
		}
	}
	return s.store.Tidy()
}
