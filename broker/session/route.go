package session

import (
	"cmp"
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// maxExpected bounds the IQs that can wait for one read-only connection's answer.
const maxExpected = 256

const nsChatStates = "http://jabber.org/protocol/chatstates"

var errMisplacedLabel = policy.Refuse(policy.BadLabel, "only a message that is not an error can carry a security label")

// envelope is a stanza on its way from one platform to another.
type envelope struct {
	from, to       string
	name, kind, id string
	// labels are all that the stanza holds, and the last is the highest.
	labels []label.ID
	// markup lacks its end tag.
	markup []byte
	// solicited is set on an answer that a read-only platform was asked for.
	solicited bool
	// writes is set on a request that would change a peer's topics, and durable on
	// a notification from them.
	writes, durable bool
	// fleeting is set on a message that holds nothing but a chat state.
	fleeting bool
	// withdrawal is set on the broker's own word that a presence has ended. It goes
	// wherever that presence went, also for a platform that is revoked.
	withdrawal bool
}

// forward sends a stanza from the client to another platform.
func (c *session) forward(to string, stanza *wire.Element) error {
	if err := c.server.topics.Throttle(c.platform, 1); err != nil {
		return err
	}
	e, err := seal(c.server.topics.Rules(), c.address, cmp.Or(to, c.platform), stanza)
	if err != nil {
		return err
	}
	if e.name == "iq" && isAnswer(stanza) {
		key := [2]string{to, e.id}
		c.mu.Lock()
		e.solicited = c.expected[key]
		delete(c.expected, key)
		c.mu.Unlock()
	}
	if err = c.server.route(e); err == nil && e.name != "presence" {
		c.server.record(audit.Event{Action: e.name, Platform: c.platform, Target: to}, nil)
	}
	if err == nil && c.server.topics.Rules().PeerService(to) != nil && stanza.First().Child(wire.NSPubSub, "subscribe") != nil {
		c.check(c.feed.FollowMessages())
	}
	return err
}

// seal stamps a stanza with its addresses and reads its labels (XEP-0258 §5).
func seal(rules *policy.Rules, from, to string, stanza *wire.Element) (*envelope, error) {
	e := &envelope{from: from, to: to, name: stanza.Name.Local, kind: stanza.Attr("type"), id: stanza.Attr("id")}
	own, err := pubsub.ReadLabel(rules.Catalog, stanza)
	if err != nil {
		return nil, err
	}
	if own != nil && (e.name != "message" || e.kind == "error") {
		return nil, errMisplacedLabel
	}
	if e.labels, err = labelsIn(rules.Catalog, stanza); err != nil {
		return nil, err
	}
	e.fleeting = len(stanza.Children) == 1 && stanza.First().Name.Space == nsChatStates
	fromService := rules.PeerService(from) != nil
	e.writes, e.durable = !pubsub.Reads(stanza), fromService && e.name == "message" && e.kind != "error"
	// What has no label has the default, apart from the bare requests and answers of pubsub.
	ofTopics := fromService || rules.PeerService(to) != nil
	if ofTopics && pubsub.HasUnlabelledContent(stanza) || !ofTopics && e.labels == nil {
		e.labels = slices.Insert(e.labels, 0, rules.Catalog.Default.ID)
	} else if e.labels == nil {
		e.labels = []label.ID{0}
	}
	var b wire.Buffer
	b.Readdress(stanza, from, to, func(child *wire.Element) bool {
		forged := child.Is(pubsub.NSDelay, "delay") && child.Attr("from") == rules.Domain
		return forged || e.name == "message" && child.Is(pubsub.NSLabel, "securitylabel")
	})
	if own != nil {
		pubsub.WriteLabel(&b, own)
	}
	e.markup = b
	return e, nil
}

// labelsIn returns the labels at any depth of a stanza, and last one that covers
// them all. It returns nil if there are none.
func labelsIn(catalog *label.Catalog, stanza *wire.Element) ([]label.ID, error) {
	var ids []label.ID
	var highest *label.Label
	for open := []*wire.Element{stanza}; len(open) > 0; {
		element := open[len(open)-1]
		if open = append(open[:len(open)-1], element.Children...); !element.Is(pubsub.NSLabel, "securitylabel") {
			continue
		}
		l, err := pubsub.ResolveLabel(catalog, element)
		if err != nil {
			return nil, err
		}
		l = cmp.Or(l, catalog.Default)
		if highest = catalog.Join(cmp.Or(highest, l), l); highest == nil {
			return nil, policy.Refuse(policy.BadLabel, "no label of the catalog covers all the labels in this stanza")
		}
		if !slices.Contains(ids, l.ID) {
			ids = append(ids, l.ID)
		}
	}
	if highest == nil {
		return nil, nil
	}
	return append(slices.DeleteFunc(ids, func(id label.ID) bool { return id == highest.ID }), highest.ID), nil
}

func (s *Server) permit(e *envelope) error {
	if e.withdrawal {
		return nil
	}
	from, to := policy.Bare(e.from), policy.Bare(e.to)
	if e.solicited {
		from, to = to, from // it may go where the request could come from
	}
	rules := s.topics.Rules()
	for _, id := range e.labels {
		var err error
		if peer := rules.PeerService(to); peer != nil {
			err = rules.DecidePeer(rules.Member(from), peer, id, e.writes).Err()
		} else {
			err = s.topics.Permit(from, to, id)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *envelope) closed() []byte {
	b := wire.Buffer(slices.Clip(e.markup))
	return *b.Close(e.name)
}

func (e *envelope) message() *topics.Message {
	return &topics.Message{From: policy.Bare(e.from), To: policy.Bare(e.to), Label: e.labels[len(e.labels)-1], Stanza: e.markup}
}

// stored reports whether the stanza waits for a platform that is offline (XEP-0160 §3).
func (e *envelope) stored() bool {
	return e.name == "message" && !e.fleeting && !slices.Contains([]string{"error", "headline", "groupchat"}, e.kind)
}

// route delivers a stanza as RFC 6121 §8.5 says, if it is permitted.
func (s *Server) route(e *envelope) error {
	rules := s.topics.Rules()
	if !rules.IsLocal(e.to) && rules.PeerOf(e.to) == nil {
		return errNoPeer(e.to)
	}
	switch err := s.permit(e); {
	case err != nil:
		return err
	case e.durable, rules.PeerOf(e.to) != nil && rules.PeerService(e.to) == nil && e.stored():
		return s.topics.Post(*e.message())
	case rules.IsLocal(e.to):
		return s.deliver(e)
	}
	return s.sendToPeer(e.from, e.to, outgoing{markup: e.closed(), valid: func() bool { return s.permit(e) == nil }, failed: func() {
		s.bounce(e, errPeerTimeout(e.to))
	}})
}

// bounce tells the sender of a stanza that had been accepted that it did not get through.
func (s *Server) bounce(e *envelope, cause *wire.StanzaError) {
	if e.kind == "error" || e.kind == "result" {
		return
	}
	var b wire.Buffer
	b.Open(e.name, "type", "error", "id", e.id, "from", e.to, "to", e.from).StanzaError(cause)
	back := &envelope{from: e.to, to: e.from, name: e.name, kind: "error", id: e.id, markup: b}
	// If this does not get through either, there is nobody left to tell.
	if s.topics.Rules().IsLocal(back.to) {
		_ = s.deliver(back)
	} else {
		_ = s.sendToPeer(back.from, back.to, outgoing{markup: back.closed()})
	}
}

// deliver relays what is for a session on another replica. What waits in a mailbox
// needs no relay, since all replicas read that.
func (s *Server) deliver(e *envelope) error {
	toBare := e.to == policy.Bare(e.to)
	if s.sessionAt(e.to) == nil && (!toBare || !e.stored() && e.name != "iq") {
		if elsewhere, err := s.relay(e); err != nil || elsewhere && !toBare {
			return err
		}
	}
	return s.deliverHere(e)
}

func (s *Server) deliverHere(e *envelope) error {
	toBare := e.to == policy.Bare(e.to)
	switch c := s.sessionAt(e.to); {
	case c != nil:
		if !c.accept(e) {
			return wire.StanzaErrorf("wait", "resource-constraint", "the recipient is not keeping up; try again")
		}
		return nil
	case e.stored():
		return s.topics.Post(*e.message())
	case e.name == "iq" || e.kind == "groupchat":
		return policy.Offline()
	case toBare && e.kind != "error":
		for _, c := range s.sessionsOf(e.to) {
			if c.available(e.name == "presence") {
				c.accept(e)
			}
		}
	}
	return nil
}

// accept queues a stanza for the client. It is checked again when it is written.
func (c *session) accept(e *envelope) bool {
	s := &slot{markup: e.closed()}
	s.recheck = func(bool) []byte {
		if c.server.permit(e) != nil {
			return nil
		}
		return s.markup
	}
	if e.stored() {
		s.message = e.message()
	}
	if m := c.server.topics.Rules().Member(c.platform); m != nil && m.ReadOnly && e.name == "iq" && (e.kind == "get" || e.kind == "set") {
		c.mu.Lock()
		if c.expected == nil || len(c.expected) == maxExpected {
			c.expected = map[[2]string]bool{}
		}
		c.expected[[2]string{e.from, e.id}] = true
		c.mu.Unlock()
	}
	return c.offer(s)
}
