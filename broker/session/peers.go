package session

import (
	"cmp"
	"crypto/rand"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// askTimeout bounds the wait for a peer's answer.
const askTimeout = 15 * time.Second

// peers holds the server-to-server streams (RFC 6120). Each carries stanzas one
// way, between one of our two names and one of a peer's.
type peers struct {
	// enforcing is held while links are stopped and started, and mu only briefly.
	enforcing sync.Mutex
	mu        sync.Mutex
	links     map[route]*link
	incoming  []*incoming
	asked     map[string]question // by ID
	closed    bool
}

type route struct {
	from, to string
}

// question is an IQ of the broker's own that waits for its answer.
type question struct {
	to     string
	answer chan *wire.Element
}

// enforcePeers closes the streams that the rules do not allow, and runs a link for
// each that they do. With no peers in the rules, it stops all.
func (s *Server) enforcePeers(rules *policy.Rules, wanted []policy.Peer) {
	p := &s.peers
	p.enforcing.Lock()
	defer p.enforcing.Unlock()
	p.mu.Lock()
	old, streams := p.links, slices.Clone(p.incoming)
	if p.links = map[route]*link{}; p.closed {
		wanted = nil
	}
	remote := remoteMembers(rules)
	for _, peer := range wanted {
		for _, from := range []string{rules.Domain, rules.Service} {
			for _, to := range []string{peer.Domain, policy.ServiceOf(peer.Domain)} {
				r := route{from, to}
				if p.links[r] = old[r]; old[r] == nil || !reflect.DeepEqual(old[r].peer, peer) {
					p.links[r] = s.startLink(r, peer, from == rules.Service && to == peer.Domain)
				}
				p.links[r].serveFor(remote[to])
			}
		}
	}
	kept := maps.Clone(p.links)
	p.mu.Unlock()

	var stopping sync.WaitGroup
	for r, l := range old {
		if kept[r] != l {
			stopping.Go(l.stop)
		}
	}
	for _, in := range streams {
		if farewell := in.check(rules); wanted == nil || farewell != nil {
			stopping.Go(func() { in.end(cmp.Or(farewell, errShutdown)); <-in.transport.done })
		}
	}
	stopping.Wait()
}

// remoteMembers returns, by domain, the platforms at peers that this replica delivers to.
func remoteMembers(rules *policy.Rules) map[string][]string {
	remote := map[string][]string{}
	if rules.Leading && len(rules.Peers) > 0 {
		for _, m := range rules.Members() {
			if domain := policy.DomainOf(m.JID); m.Peer != nil {
				remote[domain] = append(remote[domain], m.JID)
			}
		}
	}
	return remote
}

// sendToPeer queues a stanza that need not outlast an outage.
func (s *Server) sendToPeer(from, to string, o outgoing) error {
	s.peers.mu.Lock()
	l := s.peers.links[route{policy.DomainOf(from), policy.DomainOf(to)}]
	s.peers.mu.Unlock()
	if l == nil {
		return errNoPeer(to)
	}
	return l.enqueue(o)
}

func errNoPeer(to string) error {
	return wire.StanzaErrorf("cancel", "remote-server-not-found", "%s is not a peer of this grid", policy.DomainOf(to))
}

func errPeerTimeout(to string) *wire.StanzaError {
	return wire.StanzaErrorf("wait", "remote-server-timeout", "%s cannot be reached", policy.DomainOf(to))
}

// expect returns an ID for an IQ to the given address, and where its answer will come.
func (p *peers) expect(to string) (id string, answer chan *wire.Element, forget func()) {
	id, answer = rand.Text(), make(chan *wire.Element, 1)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.asked[id] = question{to, answer}
	return id, answer, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.asked, id)
	}
}

// answered reports whether an IQ result or error was expected here.
func (p *peers) answered(from string, iq *wire.Element) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	q, found := p.asked[iq.Attr("id")]
	if found = found && q.to == from; found {
		delete(p.asked, iq.Attr("id"))
		q.answer <- iq
	}
	return found
}

func iqSet(id, from, to string, body []byte) []byte {
	var b wire.Buffer
	return *b.Open("iq", "type", "set", "id", id, "from", from, "to", to).Append(body).Close("iq")
}

// ask implements pubsub.Ask.
func (s *Server) ask(from, to string, body []byte) (*wire.Element, error) {
	id, answer, forget := s.peers.expect(to)
	defer forget()
	failed := make(chan struct{})
	if err := s.sendToPeer(from, to, outgoing{markup: iqSet(id, from, to, body), failed: func() { close(failed) }}); err != nil {
		return nil, err
	}
	select {
	case iq := <-answer:
		return iq, nil
	case <-failed:
	case <-s.stopped.Done():
	case <-time.After(askTimeout):
	}
	return nil, errPeerTimeout(to)
}

// Peers says, by domain, why a peer cannot be reached, or "" if it is connected.
func (s *Server) Peers() map[string]string {
	s.peers.mu.Lock()
	defer s.peers.mu.Unlock()
	states := map[string]string{}
	for _, r := range slices.SortedFunc(maps.Keys(s.peers.links), func(a, b route) int { return cmp.Compare(a.to+" "+a.from, b.to+" "+b.from) }) {
		l := s.peers.links[r]
		states[l.peer.Domain] = cmp.Or(states[l.peer.Domain], *l.trouble.Load())
	}
	return states
}
