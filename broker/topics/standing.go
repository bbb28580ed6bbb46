package topics

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// standing is the rules, and whether this broker may act on them. It is immutable.
type standing struct {
	// granted are the Policy's rules. serving are those with this replica's role,
	// and suspended those that serve nobody.
	granted, serving, suspended *policy.Rules
	fitness
}

// fitness is what decides between them.
type fitness struct {
	// leased is set on a shared store, and lease is when this replica's runs out.
	leased  bool
	lease   time.Time
	leading bool
	storeID string
}

// fit reads the clock each time, so a process that was frozen serves nobody from
// the moment it wakes.
func (st *standing) fit() bool {
	rightStore := st.granted.Store == "" || st.granted.Store == st.storeID
	return rightStore && (!st.leased || time.Until(st.lease) > 0)
}

// Rules returns the rules in force, or nil before the first Policy.
func (s *Service) Rules() *policy.Rules {
	switch st := s.standing.Load(); {
	case st == nil:
		return nil
	case st.fit():
		return st.serving
	default:
		return st.suspended
	}
}

// enforcement has a lock of its own, so that a replica can be suspended while a
// Policy is waiting for the database.
type enforcement struct {
	mu      sync.Mutex
	enforce func(*policy.Rules)
	fitness
	// last are the rules that enforce was last called with.
	last     *policy.Rules
	revision atomic.Int64
}

// stand changes the rules, if granted is not nil, or the fitness, and enforces the result.
func (s *Service) stand(granted *policy.Rules, edit func(*fitness)) {
	e := &s.enforcement
	e.mu.Lock()
	defer e.mu.Unlock()
	edit(&e.fitness)
	old := s.standing.Load()
	if old == nil && granted == nil {
		return
	}
	next := &standing{granted: granted, fitness: e.fitness}
	if granted == nil {
		next.granted, next.serving, next.suspended = old.granted, old.serving, old.suspended
	}
	if granted != nil || old.leading != next.leading {
		next.serving, next.suspended = next.granted.For(next.leading), next.granted.Suspend()
	}
	lapsed := old != nil && !old.fit() // if only briefly, feeds may have stopped at it
	s.standing.Store(next)
	if rules := s.Rules(); rules != e.last || lapsed && !rules.Suspended {
		e.last = rules
		s.epoch.Add(1)
		e.enforce(rules)
		e.revision.Store(rules.Revision)
		s.signalChains()
		if granted == nil {
			s.retryFeeds()
		}
	}
}

func (s *Service) retryFeeds() {
	for _, f := range s.allFeeds() {
		f.Retry()
	}
}

// Lease lets a replica serve until the given time.
func (s *Service) Lease(until time.Time, leading bool) {
	s.stand(nil, func(f *fitness) { f.lease, f.leading = until, leading })
}

// LeaseLapsed reports whether the lease has run out. It waits for nothing.
func (s *Service) LeaseLapsed() bool {
	st := s.standing.Load()
	return st != nil && time.Until(st.lease) <= 0
}

// EnforceLease ends all connections if the lease has run out.
func (s *Service) EnforceLease() { s.stand(nil, func(*fitness) {}) }

// Enforced returns the revision of the last Policy that has been enforced on all
// connections, or zero.
func (s *Service) Enforced() int64 { return s.enforcement.revision.Load() }

// CatchUp takes in what other replicas have committed: to the given topics, or to
// all that are followed if there are none.
func (s *Service) CatchUp(ids []int64) error {
	if ids == nil {
		for _, t := range s.allTopics() {
			if _, followed := t.position(); followed {
				ids = append(ids, t.id)
			}
		}
	}
	heads, err := s.store.Heads(ids)
	// Changes are read after the heads, so no event gets ahead of a removal that came before it.
	if err = errors.Join(err, s.sync()); err != nil {
		return err
	}
	for id, head := range heads {
		if t := s.topicByID(id); t != nil {
			if err := s.catchUp(t, head); err != nil {
				return err
			}
		}
	}
	return nil
}

// catchUp reads the new events once, for all followers.
func (s *Service) catchUp(t *topic, head int64) error {
	var events []*store.Event
	if known, followed := t.position(); followed && head > known && head-known <= maxCatchUp {
		var err error
		if events, err = s.eventsBetween(t.id, known, head); err != nil {
			return err
		}
	}
	s.advance(t, head, events)
	return nil
}

const maxCatchUp = 2048

// eventsBetween returns nil unless all are there and fit a topic's recent events. It
// reads in growing steps, because PostgreSQL sends all the rows of a query that is cut short.
func (s *Service) eventsBetween(id, after, last int64) (events []*store.Event, _ error) {
	for room := recentPerTopic; after < last; {
		step := min(last-after, int64(max(2*firstStep, 3*len(events))))
		more, err := s.store.Events(id, after, int(step), room)
		if after += step; err != nil || int64(len(more)) != step || more[step-1].Seq != after {
			return nil, err
		}
		for _, e := range more {
			room -= e.Size()
		}
		events = append(events, more...)
	}
	return events, nil
}

func (t *topic) position() (head int64, followed bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.head, len(t.followers) > 0
}

// fresh makes a request see what another replica has just changed. If that
// fails, so will the request.
func (s *Service) fresh() {
	if s.store.Shared() {
		_ = s.sync()
	}
}
