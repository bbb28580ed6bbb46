package session

import (
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	// A session stops reading, and takes no stanzas from others, while its outbox
	// holds this many slots or bytes.
	maxSlots, maxQueuedBytes = 512, 4 << 20
	// writeSize is about the most that one write takes from the queue.
	writeSize = 64 << 10
	// storeRetry is the pause after a failure to read events.
	storeRetry = time.Second
)

// outbox is what a session has to write, apart from events, which stay in the
// feed until the moment they are written.
type outbox struct {
	queue []*slot
	size  int
	// waiting counts the slots that are reserved and not yet filled.
	waiting int
	// pumping is set while the pump runs, and dirty if it should look again.
	pumping, dirty bool
	// muted is set once nothing but the farewell may be written.
	muted bool
}

// slot is a place in the order of what is written.
type slot struct {
	markup  []byte
	size    int
	waiting bool
	// nonza is set for what XEP-0198 does not count, and enables if counting starts after it.
	nonza, enables bool
	// recheck, if set, returns what may be sent now in place of markup. resumed
	// says whether the slot has waited for a resume.
	recheck func(resumed bool) []byte
	resumed bool
	// message, if set, goes to the mailbox if it does not get through.
	message *topics.Message
}

func (o *outbox) add(s *slot) {
	s.size += len(s.markup)
	o.queue, o.size = append(o.queue, s), o.size+s.size
}

func (o *outbox) full() bool { return len(o.queue) >= maxSlots || o.size >= maxQueuedBytes }

// take removes the slots that are ready, from the front.
func (o *outbox) take() []*slot {
	n := 0
	for size := 0; n < len(o.queue) && !o.queue[n].waiting && size < writeSize; n++ {
		size, o.size = size+len(o.queue[n].markup), o.size-o.queue[n].size
	}
	taken := o.queue[:n:n]
	if o.queue = o.queue[n:]; len(o.queue) == 0 {
		o.queue = nil
	}
	return taken
}

// awaitRoom holds the reader back while the outbox is full. It reports whether
// the session is still on t.
func (c *session) awaitRoom(t *transport) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.outbox.full() && c.transport == t && !c.ended {
		c.changed.Wait()
	}
	return c.transport == t && !c.ended
}

// awaitPublishes returns when those received so far have been committed, so that
// the next request sees them (RFC 6120 §10.1).
func (c *session) awaitPublishes() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.outbox.waiting > 0 {
		c.changed.Wait()
	}
}

// send queues the session's own reply. The reader has waited for room.
func (c *session) send(s *slot) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.outbox.add(s)
	c.wake()
}

// offer queues a stanza from elsewhere, if there is room.
func (c *session) offer(s *slot) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended || c.outbox.full() || s.message != nil && c.sm.full() {
		return false
	}
	c.outbox.add(s)
	c.wake()
	return true
}

// reserve keeps a place for a reply, and returns the function that fills it.
// Until then the request's size counts against the outbox.
func (c *session) reserve(size int) func([]byte) {
	s := &slot{size: size, waiting: true}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.outbox.add(s)
	c.outbox.waiting++
	return func(reply []byte) {
		c.mu.Lock()
		defer c.mu.Unlock()
		s.markup, s.waiting = reply, false
		if c.outbox.waiting--; c.outbox.waiting == 0 {
			c.changed.Broadcast()
		}
		c.wake()
	}
}

func (c *session) kick() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wake()
}

// wake makes the pump look for work. c.mu is held.
func (c *session) wake() {
	if c.outbox.dirty = true; !c.outbox.pumping && c.transport != nil && !c.silenced {
		c.outbox.pumping = true
		c.server.running.Go(c.pump)
	}
}

// batch is the content of one write.
type batch struct {
	markup wire.Buffer
	// sent has an entry for each stanza, if XEP-0198 is counting.
	sent []sent
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func (c *session) pump() {
	b, _ := batches.Get().(*batch)
	for {
		t, last := c.gather(b)
		if t == nil {
			break
		}
		var err error
		if len(b.markup) > 0 {
			t.setWriteDeadline(time.Now().Add(writeTimeout))
			err = t.write(b.markup)
		}
		clear(b.sent)
		b.markup, b.sent = b.markup[:0], b.sent[:0]
		if err == nil && last {
			err = c.finish(t)
		}
		if err != nil {
			c.lose(t)
		}
	}
	if cap(b.markup) <= 4*writeSize {
		batches.Put(b)
	}
}

func (c *session) finish(t *transport) error {
	if err := t.sayFarewell(c.farewell); err != nil {
		return err
	}
	c.mu.Lock()
	c.saidFarewell = true
	c.mu.Unlock()
	t.setReadDeadline(time.Now().Add(lingerTimeout))
	c.fallSilent()
	return nil
}

// gather fills b with what can be written now. It returns no transport, and ends
// the pump, if there is nothing to do. last is set if the farewell comes next.
func (c *session) gather(b *batch) (t *transport, last bool) {
	c.turn.Lock()
	defer c.turn.Unlock()

	c.mu.Lock()
	if t = c.transport; t == nil || !c.outbox.dirty || c.silenced {
		c.outbox.pumping = false
		c.changed.Broadcast()
		c.mu.Unlock()
		return nil, false
	}
	if c.outbox.muted {
		c.mu.Unlock()
		return t, true
	}
	slots := c.outbox.take()
	c.outbox.dirty = len(c.outbox.queue) > 0 && !c.outbox.queue[0].waiting
	c.changed.Broadcast()
	ended, drained, counting, room := c.ended, len(c.outbox.queue) == 0, c.sm.counting(), c.sm.room()
	// An event must not overtake a reply that is ready, such as the one to a subscribe.
	events := !ended && !c.outbox.dirty && room > 0
	c.mu.Unlock()

	for _, s := range slots {
		markup := s.markup
		if s.recheck != nil {
			markup = s.recheck(s.resumed)
		}
		if b.markup.Append(markup); counting && !s.nonza && markup != nil {
			b.sent = append(b.sent, sent{slot: s})
		}
		counting = counting || s.enables
	}
	delivered := 0
	if events {
		err := c.feed.Next(room, func(d *topics.Delivery) {
			pubsub.Notify(&b.markup, d)
			if delivered++; counting {
				b.sent = append(b.sent, sent{mark: d.Mark})
			}
		})
		if err != nil {
			time.AfterFunc(storeRetry, c.feed.Retry)
		}
	}
	if counting {
		c.count(b)
	} else if !ended {
		c.askByPing(b, delivered)
	}
	return t, ended && drained
}

// undelivered returns the messages that an ended session did not get through.
func (c *session) undelivered() []*topics.Message {
	c.mu.Lock()
	defer c.mu.Unlock()
	var messages []*topics.Message
	for _, s := range append(c.sm.unacknowledged(), c.outbox.queue...) {
		if s.message != nil {
			messages = append(messages, s.message)
		}
	}
	return messages
}
