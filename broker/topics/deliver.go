package topics

import (
	"slices"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

const (
	// batchSize is about how many bytes of events one call of Next delivers.
	batchSize = 64 << 10
	// firstStep and maxStep bound how many events are read from the store at once.
	firstStep, maxStep = 8, 256
	// late is the age from which an event counts as delayed.
	late = 5 * time.Second
)

// Delivery is an event on its way to one address. It is valid during the call
// that it is passed to.
type Delivery struct {
	*Event
	Rules *policy.Rules
	// Topic is nil for a Message, and for a notice about a topic that is gone.
	Topic   *policy.Topic
	Address string
	// Remote is set if the address is at a peer.
	Remote bool
	// Delayed is set if the event has waited for the reader.
	Delayed bool
	// Mark confirms this event and those before it in the same subscription.
	Mark Mark
}

// Mark is a position in a subscription. The zero Mark confirms nothing.
type Mark struct {
	follow *follow
	seq    int64
}

// Next calls emit for at most limit events that the platform may see now, in
// order within each subscription. If more are left, the Feed's wake is called.
// emit must not call the Feed. After an error, call Retry later.
func (f *Feed) Next(limit int, emit func(*Delivery)) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer func(before int) { f.service.deliveries.Add(int64(before - limit)) }(limit)
	for budget := batchSize; budget > 0 && limit > 0; {
		fl := f.takeReady()
		if fl == nil {
			return nil
		}
		if fl.dropped {
			continue
		}
		events, err := fl.fetch()
		if err != nil {
			return err
		}
		// The rules are loaded after the events, so they are at least as new.
		d, admit := fl.admission(f.service.Rules())
		if admit == nil {
			continue // it waits where it is for the rules to change
		}
		lateBefore := time.Now().Add(-late).UnixMicro()
		for _, e := range events {
			if budget <= 0 || limit <= 0 {
				break
			}
			budget, fl.read = budget-e.Size(), e.Seq
			d.Event, d.Delayed, d.Mark = e, e.Seq <= fl.backlog || e.At < lateBefore, Mark{fl, e.Seq}
			if admit(d) {
				emit(d)
				limit--
				f.noteSent(fl, e.Seq)
			}
		}
		if len(events) == 0 || fl.read == events[len(events)-1].Seq {
			fl.ahead = nil
		}
		fl.confirm(fl.confirmed.Load()) // takes in what was passed over
		fl.markReadyIfBehind()
	}
	f.readyMu.Lock()
	more := len(f.ready) > 0
	f.readyMu.Unlock()
	if more {
		f.wake()
	}
	return nil
}

func (f *Feed) noteSent(fl *follow, seq int64) {
	if fl.sent = seq; !fl.moved {
		fl.moved, f.moved = true, append(f.moved, fl)
	}
}

// fetch returns some of the events after fl.read.
func (fl *follow) fetch() ([]*Event, error) {
	for len(fl.ahead) > 0 && fl.ahead[0].Seq <= fl.read {
		fl.ahead = fl.ahead[1:]
	}
	if len(fl.ahead) > 0 {
		return fl.ahead, nil
	}
	t := fl.topic
	t.mu.RLock()
	head, events := t.head, t.recent.after(fl.read)
	t.mu.RUnlock()
	if len(events) > 0 || fl.read >= head {
		return events, nil
	}
	stored, err := fl.feed.service.store.Events(t.id, fl.read, fl.step, batchSize)
	if err != nil {
		return nil, err
	}
	stored = slices.DeleteFunc(stored, func(e *store.Event) bool { return e.Seq > head }) // the cache may not be as new as those
	if len(stored) == 0 {
		fl.read = head // they have expired
	}
	fl.step, fl.ahead = min(2*len(stored)+1, maxStep), share(stored)
	return fl.ahead, nil
}

// admission returns the test for the follow's events under the given rules, or
// nil if the platform may not read it at all.
func (fl *follow) admission(rules *policy.Rules) (*Delivery, func(*Delivery) bool) {
	s, d := fl.feed.service, &Delivery{Rules: rules, Address: fl.Address}
	a := s.accessTo(rules, fl.Platform, fl.topic)
	if d.Remote = a.member != nil && a.member.Peer != nil; a.member != nil && isInternal(fl.topic.node) {
		return d, func(d *Delivery) bool { return s.admitMail(a.member, d) }
	}
	if !a.may(policy.Read) {
		return nil, nil
	}
	d.Topic = a.topic
	chained := strings.HasPrefix(fl.Address, chainPrefix) || fl.Address == policy.DomainOf(fl.Address) || strings.HasSuffix(fl.Address, "/"+ChainResource)
	visible := limited(a.cleared(), fl.Options)
	return d, func(d *Delivery) bool {
		return !fl.Muted && (chained || d.Kind != store.RetractedQuietly) && (d.Label == 0 || visible.Has(d.Label))
	}
}

// limited cuts labels down to those that a subscriber asked for (XEP-0314 §9.4).
func limited(labels label.Set, options store.Options) label.Set {
	if len(options.Labels) == 0 {
		return labels
	}
	return labels.Intersect(options.Labels)
}

// Checkpoint returns Marks for all that was sent since the last Checkpoint.
func (f *Feed) Checkpoint() []Mark {
	f.mu.Lock()
	defer f.mu.Unlock()
	var marks []Mark
	for _, fl := range f.moved {
		fl.moved, marks = false, append(marks, Mark{fl, fl.sent})
	}
	f.moved = f.moved[:0]
	return marks
}

// Confirm moves the cursors to the Marks: the platform has those events.
func (f *Feed) Confirm(marks ...Mark) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i, m := range marks {
		if m.follow != nil && (i+1 == len(marks) || marks[i+1].follow != m.follow) {
			m.follow.confirm(m.seq)
		}
	}
	if f.closed {
		f.service.cursors.urgent.Send()
	}
}

// confirm also moves past events that were not for the reader. It is never asked
// to confirm those, or it would learn that they exist.
func (fl *follow) confirm(seq int64) {
	if seq >= fl.sent {
		seq = max(seq, fl.read)
	}
	if seq > fl.confirmed.Load() {
		fl.confirmed.Store(seq)
		fl.feed.service.cursors.move(cursorKey{fl.Topic, fl.Address}, seq)
	}
}
