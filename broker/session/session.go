package session

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// manner is how a session ends.
type manner struct {
	// flush says whether the replies that are owed are still sent.
	flush bool
	// grace is how long writing may take before the connection is reset.
	grace time.Duration
}

var (
	orderly = manner{flush: true, grace: 5 * time.Second}
	cutOff  = manner{grace: 100 * time.Millisecond}
)

// session is a bound resource. With XEP-0198 it can outlast its transport.
//
// One goroutine reads from the transport. Another, the pump, writes to it, and
// exists only while there is something to write.
type session struct {
	server            *Server
	address, platform string
	// login is the latest, as a resume replaces it.
	login atomic.Pointer[login]
	since time.Time
	feed  *topics.Feed
	// silent is closed when the session has ended and will write no more.
	silent chan struct{}
	// turn is held by the pump while it gathers, and by the reader while it
	// handles a request, so that no event overtakes the reply that enables it.
	turn sync.Mutex

	// mu guards the rest. It is never held while calling the feed, the server or
	// the transport.
	mu        sync.Mutex
	changed   sync.Cond
	transport *transport // nil while it waits to be resumed
	last      *transport // the current one, or else the one it lost
	outbox    outbox
	sm        *management
	ping      ping
	presence  presence
	// expected holds the IQs that a read-only platform may answer.
	expected map[[2]string]bool
	expiry   *time.Timer

	ended    bool
	farewell *wire.StreamError
	// saidFarewell is set if all up to the closing tag was written.
	saidFarewell, silenced bool
}

func newSession(server *Server, address string, login login) *session {
	c := &session{server: server, address: address, platform: login.platform, since: time.Now(), silent: make(chan struct{})}
	c.changed.L = &c.mu
	c.login.Store(&login)
	return c
}

// attach starts the session on a transport.
func (c *session) attach(t *transport) error {
	if err := c.server.admit(t); err != nil {
		c.end(nil, cutOff)
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended {
		return c.farewellOr(wire.StreamErrorf("conflict", "the session has ended"))
	}
	c.transport, c.last = t, t
	if c.expiry != nil {
		c.expiry.Stop()
	}
	if expires := c.login.Load().expires; !expires.IsZero() {
		c.expiry = time.AfterFunc(time.Until(expires), func() {
			c.end(wire.StreamErrorf("reset", "the platform's certificate has expired"), cutOff)
		})
	}
	c.wake()
	// A new goroutine leaves behind the stack that the handshake grew.
	c.server.running.Go(func() { c.read(t) })
	return nil
}

func (c *session) farewellOr(otherwise *wire.StreamError) error {
	if c.farewell != nil {
		return c.farewell
	}
	return otherwise
}

func (c *session) read(t *transport) {
	defer close(t.done)
	defer t.close()
	err := c.readStanzas(t)
	streamError, invalid := errors.AsType[*wire.StreamError](err)
	closed := errors.Is(err, wire.ErrClosed)
	if !invalid && !closed && !errors.Is(err, errReceived) && !c.ending() {
		c.lose(t)
		return
	}
	first := c.end(streamError, orderly)
	<-c.silent
	t.setReadDeadline(time.Now().Add(lingerTimeout))
	if t.drain() && closed && first {
		c.confirmByClosing()
	}
}

func (c *session) readStanzas(t *transport) error {
	for {
		if err := t.reader.Wait(); err != nil {
			return err
		}
		t.reader.SetLimit(c.server.topics.Rules().Limits.MaxStanzaSize)
		element, err := t.reader.Next()
		if err != nil {
			return err
		}
		if !c.awaitRoom(t) {
			return errGone
		}
		if err := c.handle(element); err != nil {
			return err
		}
	}
}

var (
	errGone     = errors.New("the session has left this transport")
	errReceived = errors.New("the other side sent a stream error")
)

func (c *session) handle(element *wire.Element) error {
	switch {
	case element.Name.Space == nsSM:
		return c.manage(element)
	case element.Is(wire.NSStream, "error"):
		return errReceived
	case element.Name.Space == wire.NSServer:
		return wire.StreamErrorf("invalid-namespace", "a client's stanzas are in %s", wire.NSClient)
	case !isStanza(element, wire.NSClient):
		return wire.StreamErrorf("unsupported-stanza-type", "<%.50s/> in %.100q is not a stanza", element.Name.Local, element.Name.Space)
	case element.Prefix != "":
		return wire.StreamErrorf("bad-namespace-prefix", "a stanza takes no prefix (RFC 6120 §4.8.5)")
	}
	c.dispatch(element)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sm != nil {
		c.sm.handled++
	}
	return nil
}

// lose takes the session off a transport that has failed. It waits to be resumed
// if it can be, and ends otherwise.
func (c *session) lose(t *transport) {
	c.mu.Lock()
	if c.transport != t {
		c.mu.Unlock()
		return
	}
	c.transport = nil
	c.changed.Broadcast()
	waits := !c.ended && c.sm != nil && c.sm.id != ""
	if waits {
		c.sm.timeout = time.AfterFunc(c.server.options.ResumeTimeout, func() { c.end(nil, cutOff) })
	}
	c.mu.Unlock()
	t.abort()
	if !waits {
		c.end(nil, cutOff)
		c.fallSilent()
	}
}

// end ends the session, with a stream error if farewell is not nil. It reports
// whether it was the first to. Ending an ended session can still hurry it.
func (c *session) end(farewell *wire.StreamError, how manner) (first bool) {
	c.mu.Lock()
	t := c.transport
	if first = !c.ended; first {
		c.ended, c.farewell = true, farewell
		for _, timer := range []*time.Timer{c.expiry, c.ping.timer, c.sm.timer()} {
			if timer != nil {
				timer.Stop()
			}
		}
	}
	c.outbox.muted = c.outbox.muted || !how.flush
	c.changed.Broadcast()
	c.wake()
	c.mu.Unlock()

	c.server.running.Go(func() {
		if t != nil {
			select {
			case <-c.silent:
			case <-time.After(how.grace):
				t.abort()
			}
		}
		c.fallSilent()
		if first {
			c.cleanUp()
		}
	})
	return first
}

func (c *session) fallSilent() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.silenced {
		c.silenced = true
		close(c.silent)
	}
}

func (c *session) cleanUp() {
	c.server.unregister(c)
	c.feed.Close()
	c.server.releaseAddress(c)
	entry := audit.Event{Action: "logout", Platform: c.platform, Target: c.address}
	if c.farewell != nil && c.farewell != errShutdown {
		c.server.record(entry, c.farewell)
	} else {
		c.server.record(entry, nil)
	}
	c.withdrawPresence()
	for _, m := range c.undelivered() {
		if err := c.server.topics.Post(*m); err != nil {
			c.server.record(audit.Event{Action: "message", Platform: m.From, Target: m.To}, err)
		}
	}
}

func (c *session) ending() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.ended
}

// detached reports whether the session holds no connection that is in use.
func (c *session) detached() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.ended || c.transport == nil && c.sm != nil
}

func (c *session) remote() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.transport == nil {
		return ""
	}
	return c.transport.remote()
}
