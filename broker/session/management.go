package session

import (
	"crypto/rand"
	"crypto/subtle"
	"slices"
	"strconv"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const nsSM = "urn:xmpp:sm:3"

const (
	// ackWindow is how many stanzas may be unacknowledged before events wait.
	ackWindow = 4096
	// maxUnacknowledged ends a client that keeps asking and never acknowledges.
	maxUnacknowledged = 65_536
	// maxRetained bounds the bytes that are kept for a resume. A client that falls
	// further behind with its acks cannot resume, and is offered no more messages.
	maxRetained = 8 << 20
)

// management is the state of XEP-0198. session.mu guards it, and its methods
// that only look accept nil. The counters wrap, as section 4 says.
type management struct {
	// id is empty if the stream cannot be resumed.
	id      string
	started bool
	// handled counts the stanzas from the client, and acknowledged those to it.
	handled, acknowledged uint32
	sent                  []sent
	retained              int
	timeout               *time.Timer
	resuming              bool
}

// sent is a stanza that is not yet acknowledged. An event is kept only as its
// mark: after a resume it is read and checked again.
type sent struct {
	mark topics.Mark
	slot *slot
}

func (m *management) counting() bool { return m != nil && m.started }

func (m *management) room() int {
	if m == nil {
		return ackWindow
	}
	return ackWindow - len(m.sent)
}

func (m *management) full() bool { return m != nil && m.retained >= maxRetained }

func (m *management) timer() *time.Timer {
	if m == nil {
		return nil
	}
	return m.timeout
}

func (m *management) unacknowledged() (slots []*slot) {
	if m != nil {
		for _, s := range m.sent {
			if s.slot != nil {
				slots = append(slots, s.slot)
			}
		}
	}
	return slots
}

// acknowledge takes the client's count, and returns the marks that it confirms.
func (m *management) acknowledge(count string) ([]topics.Mark, error) {
	h, err := strconv.ParseUint(count, 10, 32)
	if err != nil {
		return nil, wire.StreamErrorf("bad-format", "h must be a number from 0 to 4294967295")
	}
	n := uint32(h) - m.acknowledged
	if int64(n) > int64(len(m.sent)) {
		tooHigh := wire.StreamErrorf("undefined-condition", "more stanzas are acknowledged than were sent")
		var b wire.Buffer
		sendCount := m.acknowledged + uint32(len(m.sent)) //nolint:gosec // maxUnacknowledged bounds it
		tooHigh.Detail = string(*b.Empty("handled-count-too-high", "xmlns", nsSM, "h", counter(uint32(h)), "send-count", counter(sendCount)))
		return nil, tooHigh
	}
	var marks []topics.Mark
	for _, s := range m.sent[:n] {
		if s.slot == nil {
			marks = append(marks, s.mark)
		} else {
			m.retained -= len(s.slot.markup)
		}
	}
	if m.sent, m.acknowledged = slices.Delete(m.sent, 0, int(n)), uint32(h); len(m.sent) == 0 {
		m.sent = nil
	}
	return marks, nil
}

func counter(n uint32) string { return strconv.FormatUint(uint64(n), 10) }

func smFailed(condition string) []byte {
	var b wire.Buffer
	return *b.Open("failed", "xmlns", nsSM).Empty(condition, "xmlns", wire.NSStanzaErrors).Close("failed")
}

// manage handles an element of XEP-0198 on a bound stream.
func (c *session) manage(element *wire.Element) error {
	marks, err := c.manageLocked(element)
	c.feed.Confirm(marks...)
	return err
}

func (c *session) manageLocked(element *wire.Element) ([]topics.Mark, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var b wire.Buffer
	reply := &slot{nonza: true}
	switch name := element.Name.Local; {
	case name == "a" && c.sm != nil:
		if c.sm.room() < ackWindow/2 {
			c.wake()
		}
		return c.sm.acknowledge(element.Attr("h"))
	case name == "r" && c.sm != nil:
		// This queues behind the publishes that it counts, so they are on disk first.
		reply.markup = *b.Empty("a", "xmlns", nsSM, "h", counter(c.sm.handled))
	case name == "enable" && c.sm == nil:
		c.sm = new(management)
		b.Begin("enabled", "xmlns", nsSM)
		if resume := element.Attr("resume"); resume == "true" || resume == "1" {
			c.sm.id = rand.Text()
			b.Attrs("id", c.sm.id, "resume", "true", "max", strconv.Itoa(max(1, int(c.server.options.ResumeTimeout.Seconds()))))
		}
		reply.markup, reply.enables = *b.Raw("/>"), true
	case name == "resume":
		reply.markup = smFailed("unexpected-request")
	default:
		return nil, wire.StreamErrorf("unsupported-stanza-type", "<%.50s/> is out of place in stream management", name)
	}
	c.outbox.add(reply)
	c.wake()
	return nil, nil
}

// count notes what a batch sends, and adds a request for an ack when one is due.
func (c *session) count(b *batch) {
	c.mu.Lock()
	m := c.sm
	m.started = true
	for _, s := range b.sent {
		if s.slot != nil {
			if m.retained+len(s.slot.markup) > maxRetained {
				m.id = ""
			}
			if m.id == "" && s.slot.message == nil {
				s.slot = &slot{}
			}
			m.retained += len(s.slot.markup)
		}
		m.sent = append(m.sent, s)
	}
	c.ping.unasked += len(b.sent)
	if c.due(c.ping.unasked >= ackWindow/8) {
		b.markup.Empty("r", "xmlns", nsSM)
	}
	neglectful := len(m.sent) > maxUnacknowledged && !c.ended
	c.mu.Unlock()
	if neglectful {
		c.end(wire.StreamErrorf("policy-violation", "more than the limit of %d stanzas are not acknowledged", maxUnacknowledged), orderly)
	}
}

// resume moves a session onto t, or returns the refusal. Only the sessions of the
// platform that has logged in are looked at, and revoking it ends those.
func (s *Server) resume(t *transport, login login, request *wire.Element) (refusal []byte, err error) {
	entry := audit.Event{Action: "resume", Platform: login.platform, Remote: t.remote()}
	for _, c := range s.sessionsOf(login.platform) {
		if login.check(s.topics.Rules(), true) != nil || !c.claim(request.Attr("previd")) {
			continue
		}
		// The rules are read after the login is stored, so Enforce either sees it or came before.
		c.login.Store(&login)
		if farewell := login.check(s.topics.Rules(), true); farewell != nil {
			err = farewell
		} else {
			err = c.resumeOn(t, request)
		}
		if err != nil {
			c.end(nil, cutOff)
			return nil, err
		}
		entry.Target = c.address
		s.record(entry, nil)
		return nil, nil
	}
	s.record(entry, wire.StanzaErrorf("cancel", "item-not-found", "there is no such stream to resume"))
	return smFailed("item-not-found"), nil
}

// claim takes the session off its transport and waits until it is at rest, if it
// has the given ID.
func (c *session) claim(id string) bool {
	c.mu.Lock()
	m, old := c.sm, c.last
	if c.ended || !m.counting() || m.resuming || m.id == "" || subtle.ConstantTimeCompare([]byte(m.id), []byte(id)) != 1 {
		c.mu.Unlock()
		return false
	}
	m.resuming = true
	c.mu.Unlock()

	c.lose(old)
	<-old.done
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.outbox.pumping || c.outbox.waiting > 0 {
		c.changed.Wait()
	}
	m.resuming = !c.ended && m.id != "" && m.timeout.Stop()
	return m.resuming
}

func (c *session) resumeOn(t *transport, request *wire.Element) error {
	c.mu.Lock()
	m := c.sm
	marks, err := m.acknowledge(request.Attr("h"))
	if err != nil {
		c.mu.Unlock()
		return err
	}
	var b wire.Buffer
	owed := slices.Concat(m.unacknowledged(), c.outbox.queue)
	c.outbox = outbox{}
	c.outbox.add(&slot{nonza: true, markup: *b.Empty("resumed", "xmlns", nsSM, "previd", m.id, "h", counter(m.handled))})
	for _, s := range owed {
		if s.size, s.resumed = 0, true; !s.nonza {
			c.outbox.add(s)
		}
	}
	m.sent, m.retained = nil, 0
	c.mu.Unlock()

	c.feed.Confirm(marks...)
	c.feed.Rewind()
	err = c.attach(t)
	c.mu.Lock()
	defer c.mu.Unlock()
	m.resuming = false
	return err
}
