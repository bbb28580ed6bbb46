// Package session serves XMPP streams (RFC 6120): TLS, SASL, resource binding,
// stream management and routing.
package session

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// Options configure a Server.
type Options struct {
	// TLS must request, but not verify, a client certificate.
	TLS *tls.Config
	// LoginTimeout is the time from connecting to having bound a resource.
	LoginTimeout time.Duration
	// MaxLoggingIn caps the connections that have not got that far.
	MaxLoggingIn int
	// ResumeTimeout is how long a broken stream can be resumed (XEP-0198).
	ResumeTimeout time.Duration
	// Replicas is nil unless other brokers share the store.
	Replicas *store.Replicas
	// Resolver finds peers. If it is nil, the system's does.
	Resolver *net.Resolver
}

// Server holds the sessions of one broker.
type Server struct {
	options Options
	topics  *topics.Service
	pubsub  *pubsub.Service
	lobby   lobby
	peers   peers
	sources sources
	stopped context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu       sync.RWMutex
	sessions map[string][]*session // by platform, oldest first
	enforced *policy.Rules
	stopping bool
}

// NewServer returns a Server for the given topics.
func NewServer(t *topics.Service, options Options) *Server {
	s := &Server{
		options: options, topics: t, sessions: map[string][]*session{},
		lobby: lobby{capacity: options.MaxLoggingIn, bySource: map[string][]*transport{}},
		peers: peers{asked: map[string]question{}}, sources: sources{kept: map[subscription]*keeper{}},
	}
	s.pubsub = pubsub.New(t, s.ask)
	s.stopped, s.stop = context.WithCancel(context.Background())
	chainsChanged := topics.NewSignal()
	t.WatchChains(chainsChanged)
	s.running.Go(func() { s.keepSources(chainsChanged) })
	return s
}

// ServeClients accepts clients until the listener is closed. They may use
// STARTTLS or direct TLS (XEP-0368). Call it only once a Policy is in force.
func (s *Server) ServeClients(listener net.Listener) {
	s.accept(listener, wire.NSClient, s.logIn)
}

func (s *Server) accept(listener net.Listener, namespace string, negotiate func(*transport) error) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			// Most likely there are no file descriptors left, and some will free up.
			slog.Error("cannot accept a connection", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		t := newTransport(conn, namespace, s.topics.Rules().Domain)
		t.setDeadline(time.Now().Add(s.options.LoginTimeout))
		s.lobby.enter(t)
		s.running.Go(func() {
			defer s.lobby.leave(t)
			if err := negotiate(t); err != nil {
				s.turnAway(t, err)
			}
		})
	}
}

// turnAway ends a connection that did not log in.
func (s *Server) turnAway(t *transport, err error) {
	farewell := s.lobby.explain(t, err, s.options.LoginTimeout)
	if farewell != nil {
		s.record(audit.Event{Action: "login", Remote: t.remote()}, farewell)
	}
	if farewell != nil || errors.Is(err, wire.ErrClosed) {
		t.setDeadline(time.Now().Add(lingerTimeout))
		if t.sayFarewell(farewell) == nil {
			t.drain()
		}
	}
	t.close()
}

// record audits an event that may have ended in a stream or stanza error.
func (s *Server) record(e audit.Event, err error) {
	if streamError, ok := errors.AsType[*wire.StreamError](err); ok {
		err = policy.Refuse(policy.Reason(streamError.Condition), "%s", streamError.Text)
	} else if stanzaError, ok := errors.AsType[*wire.StanzaError](err); ok {
		err = policy.Refuse(policy.Reason(stanzaError.Condition), "%s", stanzaError.Text)
	}
	s.topics.Audit(e, err)
}

var (
	errShutdown  = wire.StreamErrorf("system-shutdown", "the broker is stopping; connect again")
	errSuspended = wire.StreamErrorf("system-shutdown", "the broker is without its store; connect again")
)

// register adds a session, and returns those that have to make way for it.
func (s *Server) register(c *session) (displaced *session, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The rules are read under the lock, so Enforce either finds the session or came before.
	rules := s.topics.Rules()
	if s.stopping {
		return nil, errShutdown
	} else if farewell := c.login.Load().check(rules, true); farewell != nil {
		return nil, farewell
	}
	others := s.sessions[c.platform]
	i := slices.IndexFunc(others, func(other *session) bool { return other.address == c.address })
	if limit := rules.Limits.ConnectionsPerPlatform; i < 0 && len(others) >= limit {
		if i = slices.IndexFunc(others, (*session).detached); i < 0 {
			return nil, wire.StanzaErrorf("wait", "resource-constraint", "this platform has the limit of %d connections (connectionsPerPlatform)", limit)
		}
	}
	if i >= 0 {
		displaced, others = others[i], slices.Delete(slices.Clone(others), i, i+1)
	}
	s.sessions[c.platform] = append(slices.Clip(others), c)
	return displaced, nil
}

func (s *Server) unregister(c *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := slices.DeleteFunc(slices.Clone(s.sessions[c.platform]), func(other *session) bool { return other == c })
	if s.sessions[c.platform] = rest; len(rest) == 0 {
		delete(s.sessions, c.platform)
	}
}

// sessionsOf returns a slice that is never changed.
func (s *Server) sessionsOf(platform string) []*session {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.sessions[platform]
}

func (s *Server) sessionAt(address string) *session {
	for _, c := range s.sessionsOf(policy.Bare(address)) {
		if c.address == address && !c.ending() {
			return c
		}
	}
	return nil
}

// Enforce ends the sessions that the rules no longer allow. When it returns,
// nothing more is written to them or taken from them.
func (s *Server) Enforce(rules *policy.Rules) {
	s.mu.Lock()
	trustChanged := s.enforced == nil || s.enforced.ClientCAs != rules.ClientCAs
	s.enforced = rules
	s.mu.Unlock()
	s.endWhere(cutOff, func(c *session) *wire.StreamError { return c.login.Load().check(rules, trustChanged) })
	s.enforcePeers(rules, map[bool][]policy.Peer{false: rules.Peers}[rules.Suspended])
}

func (s *Server) endWhere(how manner, verdict func(*session) *wire.StreamError) {
	var ending sync.WaitGroup
	for _, c := range s.allSessions() {
		if farewell := verdict(c); farewell != nil {
			ending.Go(func() {
				c.end(farewell, how)
				<-c.silent
			})
		}
	}
	ending.Wait()
}

func (s *Server) allSessions() []*session {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var all []*session
	for _, sessions := range s.sessions {
		all = append(all, sessions...)
	}
	return all
}

// Shutdown answers what has been received, tells each client to reconnect, and
// waits for the connections to close. Close the listeners first.
func (s *Server) Shutdown() {
	s.mu.Lock()
	s.stopping = true
	s.mu.Unlock()
	s.lobby.close()
	s.stop()
	s.peers.mu.Lock()
	s.peers.closed = true
	s.peers.mu.Unlock()
	if rules := s.topics.Rules(); rules != nil {
		s.enforcePeers(rules, nil)
	}
	s.endWhere(orderly, func(*session) *wire.StreamError { return errShutdown })
	s.running.Wait()
}

// Connection describes a session for an administrator.
type Connection struct {
	Address string    `json:"address"`
	Remote  string    `json:"remote,omitempty"` // empty while it waits to be resumed
	Since   time.Time `json:"since"`
}

// Count returns the number of sessions.
func (s *Server) Count() int { return len(s.allSessions()) }

// Connections lists the sessions.
func (s *Server) Connections() []Connection {
	var all []Connection
	for _, c := range s.allSessions() {
		all = append(all, Connection{Address: c.address, Remote: c.remote(), Since: c.since})
	}
	return all
}
