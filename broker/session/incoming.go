package session

import (
	"cmp"
	"errors"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/netfault"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	// maxIncoming bounds the streams from one name. The oldest makes way.
	maxIncoming = 256
	// envelopeSize is allowed on top of maxStanzaSize, for what a server adds to an item.
	envelopeSize = 64 << 10
)

// incoming is a stream from a peer that has proved one of its names.
type incoming struct {
	server    *Server
	transport *transport
	name      string
	ending    sync.Once
	ended     chan struct{}
}

// ServePeers accepts other servers until the listener is closed.
func (s *Server) ServePeers(listener net.Listener) { s.accept(listener, wire.NSServer, s.acceptPeer) }

// acceptPeer follows XEP-0178 §3. There is no dialback.
func (s *Server) acceptPeer(t *transport) error {
	if err := s.secure(t); err != nil {
		return err
	}
	name, err := s.openStream(t)
	if err != nil {
		return err
	}
	in := &incoming{server: s, transport: t, name: name, ended: make(chan struct{})}
	if farewell := in.check(s.topics.Rules()); farewell != nil {
		return farewell
	}
	if err := t.answer(name, []byte("<mechanisms xmlns='"+nsSASL+"'><mechanism>EXTERNAL</mechanism></mechanisms>")); err != nil {
		return err
	}
	_, err = s.runSASL(t, func(mechanism string, authzid []byte) (login, []byte, error) {
		if mechanism != "EXTERNAL" {
			return login{}, nil, &saslFailure{condition: "invalid-mechanism", cause: "a peer must use EXTERNAL"}
		}
		_, err := external(t, authzid, []string{name})
		return login{}, nil, err
	})
	if err != nil {
		return err
	}
	if again, err := s.openStream(t); err != nil {
		return err
	} else if again != name {
		return wire.StreamErrorf("invalid-from", "the stream must be from %s, which authenticated", name)
	}
	if err := errors.Join(t.answer(name, nil), s.admit(t)); err != nil {
		return err
	}
	return in.serve()
}

// check returns why the rules do not allow the stream, or nil.
func (in *incoming) check(rules *policy.Rules) *wire.StreamError {
	peer := rules.PeerService(in.name)
	if rules.Suspended {
		return errSuspended
	} else if peer == nil {
		return wire.StreamErrorf("not-authorized", "%.200q is not a peer of this grid", in.name)
	}
	if err := peer.Verify(in.name, in.transport.peerCertificates(), time.Now()); err != nil {
		return wire.StreamErrorf("not-authorized", "the certificate does not prove %s: %s", in.name, netfault.Describe(err))
	}
	return nil
}

func (in *incoming) register() *wire.StreamError {
	p := &in.server.peers
	p.mu.Lock()
	defer p.mu.Unlock()
	if farewell := in.check(in.server.topics.Rules()); farewell != nil || p.closed {
		return cmp.Or(farewell, errShutdown)
	}
	if others := slices.DeleteFunc(slices.Clone(p.incoming), func(other *incoming) bool { return other.name != in.name }); len(others) >= maxIncoming {
		in.server.running.Go(func() {
			others[0].end(wire.StreamErrorf("conflict", "a peer can have at most %d streams", maxIncoming))
		})
	}
	p.incoming = append(p.incoming, in)
	return nil
}

func (in *incoming) serve() error {
	s, t := in.server, in.transport
	if farewell := in.register(); farewell != nil {
		return farewell
	}
	entry := audit.Event{Action: "peer-login", Target: in.name, Remote: t.remote()}
	s.record(entry, nil)
	expiry := time.AfterFunc(time.Until(t.peerCertificates()[0].NotAfter), func() { in.end(wire.StreamErrorf("reset", "the certificate has expired")) })
	farewell, _ := errors.AsType[*wire.StreamError](in.readStanzas())
	expiry.Stop()
	in.end(farewell)
	if entry.Action = "peer-logout"; farewell != nil {
		s.record(entry, farewell)
	}

	s.peers.mu.Lock()
	s.peers.incoming = slices.DeleteFunc(s.peers.incoming, func(other *incoming) bool { return other == in })
	s.peers.mu.Unlock()
	close(t.done)
	t.setReadDeadline(time.Now().Add(lingerTimeout))
	t.drain()
	t.close()
	return nil
}

// end is the only writer once the stream is open. It also interrupts the reader.
func (in *incoming) end(farewell *wire.StreamError) {
	in.ending.Do(func() {
		close(in.ended)
		in.transport.setReadDeadline(time.Now())
		in.transport.setWriteDeadline(time.Now().Add(cutOff.grace))
		_ = in.transport.sayFarewell(farewell) // the connection is closed either way
	})
}

func (in *incoming) readStanzas() error {
	t := in.transport
	for {
		t.reader.SetLimit(in.server.topics.Rules().Limits.MaxStanzaSize + envelopeSize)
		t.reader.AllowEnvelope()
		stanza, err := t.next()
		select {
		case <-in.ended:
			return nil
		default:
		}
		if err == nil {
			err = in.handle(stanza)
		}
		if err != nil {
			return err
		}
	}
}

// handle finishes with a stanza before the next is read. So the answer to a
// peer's ping shows that all before it is on disk, and a failure of the store
// has to end the stream.
func (in *incoming) handle(stanza *wire.Element) error {
	s, rules := in.server, in.server.topics.Rules()
	sender, fromErr := policy.ParseJID(stanza.Attr("from"))
	receiver, toErr := policy.ParseJID(stanza.Attr("to"))
	from, to := sender.String(), receiver.String()
	switch {
	case rules.Suspended: // it knows no peers, so it would pass over an event and confirm it
		return errSuspended
	case !isStanza(stanza, wire.NSServer) || stanza.Prefix != "":
		return wire.StreamErrorf("unsupported-stanza-type", "<%.50s/> in %.100q is not a stanza", stanza.Name.Local, stanza.Name.Space)
	case fromErr != nil || toErr != nil:
		return wire.StreamErrorf("improper-addressing", "a stanza between servers needs a from and a to address")
	case policy.DomainOf(from) != in.name:
		return wire.StreamErrorf("invalid-from", "this stream speaks only for %s", in.name)
	case !rules.IsLocal(to):
		return wire.StreamErrorf("host-unknown", "this server is %s, and relays for nobody", rules.Domain)
	}
	err := checkIQ(stanza)
	if err == nil {
		err = s.dispatchRemote(rules, from, to, stanza)
	}
	if err == nil {
		return nil
	}
	s.record(audit.Event{Action: stanza.Name.Local, Platform: policy.Bare(from), Target: to}, err)
	if refusal := pubsub.StanzaError(err); refusal.Type == "wait" && stanza.Name.Local == "message" && !isThrottled(err) {
		return wire.StreamErrorf("resource-constraint", "%s", refusal.Text)
	} else if !isAnswer(stanza) {
		s.replyToPeer(to, from, wire.Bounce(stanza, to, from, refusal), nil)
	}
	return nil
}

// isThrottled reports a refusal that concerns one platform, and so must not hold up the stream.
func isThrottled(err error) bool {
	refusal, ok := errors.AsType[*policy.Refusal](err)
	return ok && (refusal.Reason == topics.TooFast || refusal.Reason == topics.MailboxFull)
}

// replyToPeer sends nothing if current, when given, says that the platform has lost
// access while the reply waited for the link.
func (s *Server) replyToPeer(from, to string, markup []byte, current func() bool) {
	if markup != nil {
		_ = s.sendToPeer(from, to, outgoing{markup: markup, valid: current}) // the peer sees a timeout
	}
}

func (s *Server) dispatchRemote(rules *policy.Rules, from, to string, stanza *wire.Element) error {
	toChain := to == rules.Service || strings.HasSuffix(to, "/"+topics.ChainResource)
	fromService := rules.PeerService(from) != nil
	switch name := stanza.Name.Local; {
	case isAnswer(stanza) && (toChain || to == rules.Domain):
		s.takeAnswer(from, stanza)
	case name == "presence" && (toChain || to == rules.Domain || !slices.Contains([]string{"", "unavailable"}, stanza.Attr("type"))):
	case name == "message" && toChain && stanza.Child(wire.NSPubSubEvent, "event") != nil:
		if fromService { // events from anyone else are ignored
			return s.repeat(from, to, stanza)
		}
	case to == rules.Service && pubsub.IsPublish(stanza):
		done := make(chan []byte, 1)
		s.pubsub.Publish(from, stanza, func(reply []byte) { done <- reply })
		s.replyToPeer(to, from, <-done, nil)
	case to == rules.Service:
		response := s.pubsub.Handle(from, stanza)
		if stanza.Attr("type") == "get" {
			s.replyToPeer(to, from, response.Reply, response.Current)
		} else { // a change may itself give up access
			s.replyToPeer(to, from, response.Reply, nil)
		}
		s.replyToPeer(to, from, response.Then, response.Current)
	case to == rules.Domain && name == "iq":
		body, err := describeServer(rules, false, stanza)
		if err != nil {
			return err
		}
		s.replyToPeer(to, from, wire.Result(stanza, to, from, body), nil)
	default:
		return s.routeRemote(rules, from, to, stanza)
	}
	return nil
}

func (s *Server) takeAnswer(from string, stanza *wire.Element) {
	if stanza.Name.Local == "iq" {
		if !s.peers.answered(from, stanza) {
			s.relayAnswer(from, stanza)
		}
		return
	}
	condition, _ := wire.ReadError(stanza.Child(wire.NSServer, "error"))
	s.record(audit.Event{Action: "deliver", Platform: policy.Bare(from)}, policy.Refuse("bounced", "the peer returned a %s with %.50s", stanza.Name.Local, condition))
}

// routeRemote takes a stanza for one of our platforms. A peer's service can only
// answer and notify: anything else needs a platform with a grant.
func (s *Server) routeRemote(rules *policy.Rules, from, to string, stanza *wire.Element) error {
	notifies := stanza.Name.Local == "message" && (stanza.Child(wire.NSPubSubEvent, "event") != nil || stanza.Child("jabber:x:data", "x") != nil)
	fromService := rules.PeerService(from) != nil
	if fromService && !notifies && !isAnswer(stanza) {
		return policy.Offline()
	} else if !fromService {
		if err := s.topics.Throttle(policy.Bare(from), 1); err != nil {
			return err
		}
	}
	if items := stanza.Child(wire.NSPubSubEvent, "event").Child(wire.NSPubSubEvent, "items"); items != nil && fromService && rules.Ended[policy.Bare(to)] {
		s.unsubscribe(subscription{to, policy.Source{Service: from, Node: items.Attr("node")}})
	}
	e, err := seal(rules, from, to, stanza)
	if err == nil {
		err = s.route(e)
	}
	if err != nil && fromService && stanza.Attr("type") == "result" {
		// The platform is waiting, and has to hear that it cannot have the answer.
		if c := s.sessionAt(to); c != nil {
			c.offer(&slot{markup: wire.Bounce(stanza, from, to, pubsub.StanzaError(err))})
		}
	}
	if refusal, ok := errors.AsType[*policy.Refusal](err); ok && fromService && refusal.Reason != policy.Unavailable && !isThrottled(err) {
		return &policy.Refusal{Reason: policy.Unreachable, Text: policy.Offline().Error(), Secret: refusal.Cause()}
	}
	return err
}
