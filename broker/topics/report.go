package topics

import (
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// maxListedRequests bounds the pending requests that are reported for one topic.
const maxListedRequests = 100

// Report is what an administrator needs to know beyond the Policy.
type Report struct {
	// Revision is that of the Policy in force, or zero.
	Revision int64
	// Floor is the revision that the store held at the start.
	Floor int64
	// Store is the store's ID.
	Store string
	// Stored is set if the store agrees with the Policy in force.
	Stored bool
	// Pending lists, by node, the addresses that wait for approval.
	Pending map[string][]string
	// Excluded counts, by node, the items that keep allowedLabels from narrowing.
	Excluded map[string]int64
}

// Report returns the state of the declared topics.
func (s *Service) Report() (Report, error) {
	s.applyMu.Lock()
	rules := s.applied.granted
	r := Report{Floor: s.applied.floor, Stored: rules != nil && s.applied.settled == rules, Pending: map[string][]string{}}
	s.applyMu.Unlock()
	if rules == nil {
		return r, nil
	}
	r.Revision, r.Store = rules.Revision, s.standing.Load().storeID
	var err error
	if r.Excluded, err = s.heldNarrowings(rules); err != nil {
		return r, err
	}
	subs, err := s.store.PendingSubscriptions()
	for _, sub := range subs {
		if t := s.topicByID(sub.Topic); t != nil && rules.Declared(t.node) != nil && len(r.Pending[t.node]) < maxListedRequests {
			r.Pending[t.node] = append(r.Pending[t.node], sub.Address)
		}
	}
	return r, err
}

// Backlogs returns the subscriptions that are furthest behind, and the sum over all.
func (s *Service) Backlogs(limit int) (worst []store.Backlog, total int64, err error) {
	worst, total, err = s.store.Backlogs(limit)
	for i, b := range worst {
		worst[i].Node, worst[i].Address = printable(b.Node), printable(b.Address)
	}
	return worst, total, err
}
