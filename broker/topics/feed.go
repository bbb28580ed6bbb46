package topics

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/xmppgrid/xmppgrid/broker/store"
)

// Feed delivers one platform's subscriptions to one reader, such as a
// connection. It starts at each subscription's cursor and keeps a position of its
// own, so several Feeds of a platform each get every event. It holds no events:
// a reader that is slow only falls behind.
type Feed struct {
	service  *Service
	platform string
	// address is the reader's own. If it is empty, the Feed reads for all the
	// platform's addresses.
	address string
	// messages is set on such a Feed if it reads direct messages, and nothing else.
	messages bool
	wake     func()

	mu        sync.Mutex
	closed    bool
	available bool
	asked     map[string]bool     // by node
	follows   map[int64][]*follow // by topic
	moved     []*follow           // those that have sent since the last Checkpoint

	readyMu sync.Mutex // guards only ready, and may be taken under topic.mu
	ready   []*follow
}

// follow is a Feed's position in one subscription. Feed.mu guards it.
type follow struct {
	feed  *Feed
	topic *topic
	store.Subscription

	// read is the last event looked at, and sent the last one delivered.
	read, sent int64
	// Events up to backlog were waiting when the reader came.
	backlog int64
	// ahead holds events that were read from the store and did not fit the last batch.
	ahead []*Event
	// step is how many events to ask the store for, going by their size so far.
	step           int
	dropped, moved bool

	confirmed atomic.Int64 // also read by the sweep
	queued    atomic.Bool
}

// NewFeed returns a Feed for a reader at the given address. At first it reads the
// subscriptions of that very address. wake is called when Next may have more; it
// must not block or call the Service.
func (s *Service) NewFeed(platform, address string, wake func()) (*Feed, error) {
	return s.open(&Feed{service: s, platform: platform, address: address, wake: wake})
}

// NewRemoteFeed returns a Feed for all the addresses of a platform at a peer:
// either of its direct messages, or of everything else.
func (s *Service) NewRemoteFeed(platform string, messages bool, wake func()) (*Feed, error) {
	return s.open(&Feed{service: s, platform: platform, messages: messages, wake: wake})
}

func (s *Service) open(f *Feed) (*Feed, error) {
	platform := f.platform
	s.mu.Lock()
	if s.feeds[platform] == nil {
		s.feeds[platform] = map[*Feed]struct{}{}
	}
	s.feeds[platform][f] = struct{}{}
	s.mu.Unlock()
	if err := f.refresh(0); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Close ends the Feed. What it sent and nobody confirmed will be sent again.
func (f *Feed) Close() {
	f.mu.Lock()
	f.closed = true
	for _, follows := range f.follows {
		for _, fl := range slices.Clone(follows) {
			f.detach(fl)
		}
	}
	f.mu.Unlock()

	s := f.service
	s.cursors.urgent.Send()
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.feeds[f.platform], f); len(s.feeds[f.platform]) == 0 {
		delete(s.feeds, f.platform)
	}
}

// SetAvailable says whether the Feed also reads all that is addressed to the
// platform as a whole: its subscriptions and its mailboxes.
func (f *Feed) SetAvailable(available bool) error {
	f.service.fresh()
	f.mu.Lock()
	changed := f.available != available
	f.available = available
	f.mu.Unlock()
	if !changed {
		return nil
	}
	return f.refresh(0)
}

// Follow makes the Feed read the platform's subscription to one topic, and its
// notices, even while it is not available.
func (f *Feed) Follow(node string) error {
	if t := f.service.topicAt(node); t != nil {
		return f.ask(t.node, t.id)
	}
	return nil
}

// FollowMessages does the same for its messages, which is how events from a peer's topics come.
func (f *Feed) FollowMessages() error {
	f.service.fresh()
	return f.ask(messages.of(f.platform), 0)
}

func (f *Feed) ask(node string, only int64) error {
	f.mu.Lock()
	if f.asked == nil {
		f.asked, only = map[string]bool{}, 0
	}
	f.asked[node] = true
	f.mu.Unlock()
	return f.refresh(only)
}

// wants reports whether the Feed reads a subscription. f.mu is held.
func (f *Feed) wants(sub store.Subscription, t *topic) bool {
	switch {
	case f.closed || sub.Pending:
		return false
	case f.address == "":
		return !isInternal(sub.Address) && f.messages == (t.node == messages.of(f.platform))
	case sub.Address != f.platform:
		return sub.Address == f.address
	case t.node == notices.of(f.platform):
		return f.available || f.asked != nil
	default:
		return f.available || f.asked[t.node]
	}
}

// refresh matches the follows of one topic, or of all if it is zero, to the store.
func (f *Feed) refresh(only int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.service
	subs, err := s.cursors.overlay(func() ([]store.Subscription, error) { return s.store.SubscriptionsOf(f.platform, only) })
	if err != nil {
		return err
	}
	kept := map[*follow]bool{}
	for _, sub := range subs {
		if t := s.topicByID(sub.Topic); t != nil && f.wants(sub, t) {
			kept[f.attach(sub, t)] = true
		}
	}
	dropOthers := func(follows []*follow) {
		for _, fl := range slices.Clone(follows) {
			if !kept[fl] {
				f.detach(fl)
			}
		}
	}
	if only != 0 {
		dropOthers(f.follows[only])
		return nil
	}
	for _, follows := range f.follows {
		dropOthers(follows)
	}
	return nil
}

// attach starts or updates a follow. f.mu is held.
func (f *Feed) attach(sub store.Subscription, t *topic) *follow {
	for _, fl := range f.follows[t.id] {
		if fl.Address == sub.Address && fl.Since == sub.Since {
			fl.Subscription = sub
			fl.markReadyIfBehind() // it may have stopped for want of a right that it now has
			return fl
		}
	}
	fl := &follow{feed: f, topic: t, Subscription: sub, step: firstStep}
	fl.confirmed.Store(sub.Confirmed)
	if f.follows == nil {
		f.follows = map[int64][]*follow{}
	}
	f.follows[t.id] = append(f.follows[t.id], fl)
	t.mu.Lock()
	if t.followers == nil {
		t.followers = map[*follow]struct{}{}
	}
	t.followers[fl] = struct{}{}
	t.mu.Unlock()
	fl.rewind()
	return fl
}

func (f *Feed) drop(fl *follow) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.detach(fl)
}

// detach ends a follow. f.mu is held.
func (f *Feed) detach(fl *follow) {
	t := fl.topic
	if fl.dropped = true; fl.moved && !f.closed { // a closed Feed still has its last Checkpoint to give
		f.moved = slices.DeleteFunc(f.moved, func(other *follow) bool { return other == fl })
	}
	if f.follows[t.id] = slices.DeleteFunc(f.follows[t.id], func(other *follow) bool { return other == fl }); len(f.follows[t.id]) == 0 {
		delete(f.follows, t.id)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if delete(t.followers, fl); len(t.followers) == 0 {
		f.service.forgetRecent(t)
	}
}

// Rewind goes back to what has been confirmed, so that the rest is checked and sent again.
func (f *Feed) Rewind() { f.each((*follow).rewind) }

// Retry looks again at subscriptions that were held up, by the rules or by an error.
func (f *Feed) Retry() { f.each((*follow).markReadyIfBehind) }

func (f *Feed) each(do func(*follow)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, follows := range f.follows {
		for _, fl := range follows {
			do(fl)
		}
	}
}

func (fl *follow) rewind() {
	fl.read = fl.confirmed.Load()
	fl.sent, fl.backlog, fl.ahead = fl.read, fl.head(), nil
	fl.markReadyIfBehind()
}

func (fl *follow) head() int64 {
	fl.topic.mu.RLock()
	defer fl.topic.mu.RUnlock()
	return fl.topic.head
}

func (fl *follow) markReadyIfBehind() {
	if fl.read < fl.head() {
		fl.markReady()
	}
}

// markReady queues the follow for Next. It needs no lock.
func (fl *follow) markReady() {
	if fl.queued.Swap(true) {
		return
	}
	f := fl.feed
	f.readyMu.Lock()
	f.ready = append(f.ready, fl)
	f.readyMu.Unlock()
	f.wake()
}

func (f *Feed) takeReady() *follow {
	f.readyMu.Lock()
	defer f.readyMu.Unlock()
	if len(f.ready) == 0 {
		return nil
	}
	fl := f.ready[0]
	f.ready[0], f.ready = nil, f.ready[1:]
	fl.queued.Store(false)
	return fl
}
