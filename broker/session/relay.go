package session

import (
	"encoding/json"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// relayed is what one replica asks of another. Replicas of neighbouring releases
// read each other's during an update.
type relayed struct {
	// Displace is an address that was bound elsewhere.
	Displace string `json:"displace,omitempty"`
	// Answer is an IQ from the peer From, which the replica that asked is waiting for.
	Answer []byte `json:"answer,omitempty"`

	// The rest is an envelope.
	From      string     `json:"from,omitempty"`
	To        string     `json:"to,omitempty"`
	Name      string     `json:"name,omitempty"`
	Kind      string     `json:"kind,omitempty"`
	ID        string     `json:"id,omitempty"`
	Labels    []label.ID `json:"labels,omitempty"`
	Markup    []byte     `json:"markup,omitempty"`
	Solicited bool       `json:"solicited,omitempty"`
	Fleeting  bool       `json:"fleeting,omitempty"`
}

func (r relayed) encode() []byte {
	encoded, _ := json.Marshal(r) // it holds nothing that could fail
	return encoded
}

var errConflict = wire.StreamErrorf("conflict", "a newer connection has taken this one's place")

// claimAddress displaces a session of the same address on another replica.
func (s *Server) claimAddress(c *session) error {
	if s.options.Replicas == nil {
		return nil
	}
	return s.options.Replicas.Bind(c.address, c.platform, c.since.UnixMicro(), relayed{Displace: c.address}.encode())
}

func (s *Server) releaseAddress(c *session) {
	if s.options.Replicas != nil && !s.topics.Rules().Suspended {
		_ = s.options.Replicas.Unbind(c.address, c.since.UnixMicro()) // a stanza that is relayed here in vain is handled as offline
	}
}

// relay passes a stanza to the other replicas that have its recipient, and reports whether there are any.
func (s *Server) relay(e *envelope) (bool, error) {
	if s.options.Replicas == nil {
		return false, nil
	}
	holders, err := s.options.Replicas.Holders(e.to, policy.Bare(e.to))
	content := relayed{From: e.from, To: e.to, Name: e.name, Kind: e.kind, ID: e.id, Labels: e.labels, Markup: e.markup, Solicited: e.solicited, Fleeting: e.fleeting}
	for _, replica := range holders {
		if err == nil {
			err = s.options.Replicas.Relay(replica, content.encode())
		}
	}
	return len(holders) > 0, err
}

// relayAnswer looks for the replica that asked a peer, as the answer can arrive at any.
func (s *Server) relayAnswer(from string, iq *wire.Element) {
	if s.options.Replicas != nil && len(iq.Raw()) <= preLoginStanzaSize {
		var b wire.Buffer
		b.Open("relayed", "xmlns", wire.NSServer).Readdress(iq, from, "", func(*wire.Element) bool { return false }).Close("iq", "relayed")
		_ = s.options.Replicas.Relay("", relayed{From: from, Answer: b}.encode()) // the question times out and is asked again
	}
}

// Relayed acts on what another replica has relayed.
func (s *Server) Relayed(content []byte) {
	var r relayed
	if json.Unmarshal(content, &r) != nil || s.topics.Rules() == nil {
		return
	}
	switch {
	case r.Displace != "":
		if c := s.sessionAt(r.Displace); c != nil && s.heldElsewhere(c) {
			c.end(errConflict, orderly)
		}
	case r.Answer != nil:
		if wrapped, err := wire.Parse(r.Answer); err == nil {
			s.peers.answered(r.From, wrapped.First())
		}
	default:
		e := &envelope{from: r.From, to: r.To, name: r.Name, kind: r.Kind, id: r.ID, labels: r.Labels, markup: r.Markup, solicited: r.Solicited, fleeting: r.Fleeting}
		if err := s.deliverHere(e); err != nil {
			s.bounce(e, pubsub.StanzaError(err))
		}
	}
}

// heldElsewhere asks the store, since the address may have come back here meanwhile.
func (s *Server) heldElsewhere(c *session) bool {
	holders, err := s.options.Replicas.Holders(c.address, c.platform)
	return err != nil || len(holders) > 0
}
