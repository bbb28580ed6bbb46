// Package topics publishes, subscribes, queries and delivers, under a Policy and
// over a store. It knows no wire protocol: every way into the broker calls a
// Service, and every way out reads a Feed.
//
// Platforms are named by their normalised bare JID. A request that is turned
// down fails with a *policy.Refusal; any other error means the store failed.
package topics

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// The reasons for refusing a request that access is not at fault for.
const (
	Exists             policy.Reason = "exists"
	Invalid            policy.Reason = "invalid"
	InvalidPayload     policy.Reason = "invalid-payload"
	PayloadRequired    policy.Reason = "payload-required"
	ItemRequired       policy.Reason = "item-required"
	ItemForbidden      policy.Reason = "item-forbidden"
	NotPersistent      policy.Reason = "not-persistent"
	NotSubscribed      policy.Reason = "not-subscribed"
	Pending            policy.Reason = "pending"
	Duplicate          policy.Reason = "duplicate"
	TooFast            policy.Reason = "too-fast"
	TooManyItems       policy.Reason = "too-many-items"
	TooManyTopics      policy.Reason = "too-many-topics"
	TooManySubscribers policy.Reason = "too-many-subscriptions"
	MailboxFull        policy.Reason = "mailbox-full"
)

// ErrSuspended reports that the broker is without its store, and serves nobody until it is back.
var ErrSuspended = errors.New("the broker is without its store")

// MaxIDLength bounds node and item IDs, in bytes, as RFC 7622 does a resource.
const MaxIDLength = 1023

// internal starts the nodes and addresses that the broker makes for itself. XML
// cannot carry it, so no platform can name one.
const internal = "\x01"

func isInternal(name string) bool { return strings.Contains(name, internal) }

// Service is the topics of one Grid.
//
// Locks are taken in this order: applyMu, enforcement.mu, syncMu, Feed.mu, mu, topic.mu.
type Service struct {
	store       *store.Store
	audit       *audit.Log
	standing    atomic.Pointer[standing]
	enforcement enforcement
	// epoch rises with every change that could take access away.
	epoch atomic.Uint64

	applyMu sync.Mutex
	applied applied

	syncMu     sync.Mutex
	lastChange atomic.Int64

	mu            sync.RWMutex
	byNode        map[string]*topic
	byID          map[int64]*topic
	feeds         map[string]map[*Feed]struct{} // by platform
	chainWatchers []Signal

	chains                  atomic.Pointer[[]store.Chain]
	cursors                 cursors
	limiters                sync.Map // platform -> *rate.Limiter
	recentBytes, deliveries atomic.Int64

	stop    context.CancelFunc
	running sync.WaitGroup
}

// New loads the topics of a store. enforce is called with each new set of rules,
// and returns when no connection that they forbid is left. The Service answers
// requests once a Policy has been applied.
func New(db *store.Store, log *audit.Log, enforce func(*policy.Rules)) (*Service, error) {
	s := &Service{
		store: db, audit: log,
		applied: applied{ended: map[string]bool{}},
		byNode:  map[string]*topic{}, byID: map[int64]*topic{}, feeds: map[string]map[*Feed]struct{}{},
		cursors: cursors{unsaved: map[cursorKey]int64{}, urgent: NewSignal()},
	}
	db.OnAppend = s.appended
	id, err := db.ID()
	if err != nil {
		return nil, err
	}
	s.enforcement.enforce, s.enforcement.fitness = enforce, fitness{leased: db.Shared(), leading: !db.Shared(), storeID: id}
	if s.applied.floor, err = db.PolicyRevision(); err != nil {
		return nil, err
	}
	if err := s.reload(); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.startChores(ctx)
	return s, nil
}

// Close stops the housekeeping and saves the cursors. Feeds must be closed first.
func (s *Service) Close() error {
	s.stop()
	s.running.Wait()
	return s.saveCursors()
}

// Epoch returns a number that changes whenever access may have been taken away.
// What was read under one Epoch is safe to send while it lasts.
func (s *Service) Epoch() uint64 { return s.epoch.Load() }

// Deliveries counts the events that have been sent.
func (s *Service) Deliveries() int64 { return s.deliveries.Load() }

// Audit records how an action ended. err is nil if it succeeded.
func (s *Service) Audit(e audit.Event, err error) {
	if refusal, ok := errors.AsType[*policy.Refusal](err); ok {
		e.Refused, e.Detail = string(refusal.Reason), refusal.Cause()
	} else if err != nil {
		e.Refused, e.Detail = string(policy.Unavailable), err.Error()
	}
	s.audit.Record(e)
}
