package session

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// askEvery is the mean time between requests for confirmation. Events do not wait for
// them. It varies, or a topic's subscribers would all answer at once and hold up an item.
const askEvery = 200 * time.Millisecond

// ping confirms events for a client that does not use XEP-0198: a client reads in
// order, so any answer to a ping shows that it has what came before.
type ping struct {
	// id and marks belong to the ping that is not yet answered.
	id    string
	marks []topics.Mark
	// unasked counts the stanzas that no request covers yet.
	unasked int
	// next is the earliest time for another request.
	next  time.Time
	timer *time.Timer
}

// due reports whether a request should go out now, and if that is only too soon,
// sets a timer. c.mu is held.
func (c *session) due(urgent bool) bool {
	p := &c.ping
	if p.unasked == 0 || c.ended {
		return false
	}
	if wait := time.Until(p.next); wait > 0 && !urgent {
		if p.timer == nil {
			p.timer = time.AfterFunc(wait, func() {
				c.mu.Lock()
				defer c.mu.Unlock()
				p.timer = nil
				c.wake()
			})
		}
		return false
	}
	p.unasked, p.next = 0, time.Now().Add(askEvery/2+mathrand.N(askEvery)) //nolint:gosec // it is no secret
	return true
}

func (c *session) askByPing(b *batch, delivered int) {
	c.mu.Lock()
	c.ping.unasked += delivered
	due := c.ping.id == "" && c.due(false)
	c.mu.Unlock()
	if !due {
		return
	}
	id, marks := rand.Text(), c.feed.Checkpoint()
	writePing(&b.markup, c.server.topics.Rules().Domain, c.address, id)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ping.id, c.ping.marks = id, marks
}

func writePing(b *wire.Buffer, from, to, id string) {
	b.Open("iq", "type", "get", "id", id, "from", from, "to", to).Empty("ping", "xmlns", pubsub.NSPing).Close("iq")
}

// answered takes an IQ result or error that was addressed to the server.
func (c *session) answered(id string) {
	c.mu.Lock()
	var marks []topics.Mark
	if id != "" && id == c.ping.id {
		marks, c.ping.id, c.ping.marks = c.ping.marks, "", nil
		if c.ping.unasked > 0 {
			c.wake()
		}
	}
	c.mu.Unlock()
	c.feed.Confirm(marks...)
}

// confirmByClosing confirms all that was sent to a client which has closed its
// stream and then its connection, with nothing left unread.
func (c *session) confirmByClosing() {
	c.mu.Lock()
	marks, confirms := c.ping.marks, c.saidFarewell && c.sm == nil
	c.mu.Unlock()
	if confirms {
		c.feed.Confirm(marks...)
		c.feed.Confirm(c.feed.Checkpoint()...)
	}
}
