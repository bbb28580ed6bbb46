package topics

import (
	"sync/atomic"

	"github.com/xmppgrid/xmppgrid/broker/store"
)

// Bounds on the events that are held in memory for subscribers who keep up.
// Anyone further behind reads from the store.
const (
	recentPerTopic = 4 << 20
	recentInAll    = 64 << 20
)

// Event is an event of a log, shared by all who are sent it.
type Event struct {
	*store.Event
	encoded atomic.Pointer[[]byte]
}

// Encoded returns the result of encode, which as a rule runs once for all subscribers.
func (e *Event) Encoded(encode func() []byte) []byte {
	if done := e.encoded.Load(); done != nil {
		return *done
	}
	encoded := encode()
	e.encoded.Store(&encoded)
	return encoded
}

func share(stored []*store.Event) []*Event {
	events := make([]*Event, len(stored))
	for i, e := range stored {
		events[i] = &Event{Event: e}
	}
	return events
}

// recent is the end of a topic's log, without gaps. Readers keep slices of
// events, so its elements are never overwritten.
type recent struct {
	events  []*Event
	size    int
	dropped int // size of the events that are cut off but still in the array
}

// after returns the events that follow seq, or nil if they are not all here.
func (r *recent) after(seq int64) []*Event {
	if len(r.events) == 0 || seq+1 < r.events[0].Seq {
		return nil
	}
	return r.events[min(int(seq+1-r.events[0].Seq), len(r.events)):]
}

func (r *recent) add(events []*store.Event, limit int) {
	for _, e := range share(events) {
		r.events, r.size = append(r.events, e), r.size+e.Size()
	}
	for r.size > limit {
		size := r.events[0].Size()
		r.events, r.size, r.dropped = r.events[1:], r.size-size, r.dropped+size
	}
	if r.dropped > r.size/4 {
		r.events, r.dropped = append([]*Event(nil), r.events...), 0
	}
}

func (s *Service) appended(id int64, events []*store.Event, lastChange int64) {
	// No event may get ahead of a removal that came before it. If that cannot be
	// read now, the next event or poll tries again.
	if lastChange > s.lastChange.Load() && s.sync() != nil && s.store.Shared() {
		return
	}
	if t := s.topicByID(id); t != nil {
		s.advance(t, events[len(events)-1].Seq, events)
	}
}

// advance moves a topic's head and wakes its followers. events, if given, end at head.
func (s *Service) advance(t *topic, head int64, events []*store.Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if head <= t.head {
		return
	}
	before := t.recent.size
	events = events[max(0, len(events)-int(head-t.head)):]
	if int64(len(events)) != head-t.head || len(t.followers) == 0 {
		t.recent = recent{}
	}
	if t.head = head; len(t.followers) > 0 {
		others := int(s.recentBytes.Load()) - before
		t.recent.add(events, max(0, min(recentPerTopic, recentInAll-others)))
	}
	s.recentBytes.Add(int64(t.recent.size - before))
	for fl := range t.followers {
		fl.markReady()
	}
}

// forgetRecent frees a topic's recent events. t.mu is held.
func (s *Service) forgetRecent(t *topic) {
	s.recentBytes.Add(-int64(t.recent.size))
	t.recent = recent{}
}
