package session

import (
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// lobby holds the connections that have not logged in. When it is full, the
// source that has the most in it loses its oldest, so a flood mostly displaces itself.
type lobby struct {
	capacity int

	mu       sync.Mutex
	size     int
	bySource map[string][]*transport
	closed   bool
}

func sourceOf(t *transport) string {
	host, _, _ := net.SplitHostPort(t.remote())
	return host
}

func (l *lobby) enter(t *transport) {
	l.mu.Lock()
	defer l.mu.Unlock()
	source := sourceOf(t)
	l.bySource[source] = append(l.bySource[source], t)
	if l.size++; l.closed {
		t.dismiss(errShutdown)
	} else if l.size > l.capacity {
		for other, waiting := range l.bySource {
			if len(waiting) > len(l.bySource[source]) {
				source = other
			}
		}
		oldest := l.bySource[source][0]
		oldest.dismiss(wire.StreamErrorf("resource-constraint", "more than the limit of %d connections are waiting to log in", l.capacity))
		l.remove(oldest)
	}
}

// leave may be called more than once. It reports whether t is still welcome.
func (l *lobby) leave(t *transport) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(t)
	return t.dismissed.Load() == nil
}

func (l *lobby) remove(t *transport) {
	source := sourceOf(t)
	if i := slices.Index(l.bySource[source], t); i >= 0 {
		l.size--
		if l.bySource[source] = slices.Delete(l.bySource[source], i, i+1); len(l.bySource[source]) == 0 {
			delete(l.bySource, source)
		}
	}
}

func (l *lobby) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	for _, waiting := range l.bySource {
		for _, t := range waiting {
			t.dismiss(errShutdown)
		}
	}
}

// explain returns the stream error for a failed negotiation, or nil if there is
// nobody left to tell.
func (*lobby) explain(t *transport, err error, timeout time.Duration) *wire.StreamError {
	if farewell := t.dismissed.Load(); farewell != nil {
		return farewell
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return wire.StreamErrorf("connection-timeout", "logging in took longer than the limit of %s", timeout)
	}
	farewell, _ := errors.AsType[*wire.StreamError](err)
	return farewell
}
