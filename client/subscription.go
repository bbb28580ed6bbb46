package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	nsSM        = "urn:xmpp:sm:3"
	nsDelay     = "urn:xmpp:delay"
	nsAddresses = "http://jabber.org/protocol/address"
	// maxEarly bounds the bytes of events that can arrive while still subscribing.
	maxEarly = 256 << 20
)

// EventKind says what an Event reports.
type EventKind string

// The kinds of event.
const (
	Published EventKind = "published"
	// Retracted has only the item's ID and label.
	Retracted EventKind = "retracted"
	Purged    EventKind = "purged"
	// Approved says that an owner has approved the subscription.
	Approved EventKind = "approved"
	// Ended says that the subscription was ended, or that the topic is gone.
	Ended EventKind = "ended"
)

// Event is something that happened in a topic.
type Event struct {
	Kind EventKind
	Node string
	Item
	// Delayed is when it happened, if it has waited for the platform.
	Delayed time.Time
	// Origin is the service that a chained item came from.
	Origin string
}

// Subscription receives the events of some topics over a connection of its own.
// It is not safe for concurrent use.
type Subscription struct {
	settings settings
	nodes    []string
	pending  []string
	closed   bool

	conn *conn
	// early holds what arrived while subscribing, and handled counts the stanzas
	// that are done with (XEP-0198).
	early   []*wire.Element
	handled uint32
}

// Subscribe subscribes the platform to topics. From then on the grid keeps their
// events for it, also while it is away, until Unsubscribe. A platform that is
// subscribed already carries on where it left off.
func (c *Client) Subscribe(ctx context.Context, nodes ...string) (*Subscription, error) {
	s := &Subscription{settings: c.settings, nodes: slices.Clone(nodes)}
	if err := s.open(ctx); err != nil {
		return nil, err
	}
	return s, nil
}

// Unsubscribe ends the platform's subscription to a topic, and discards what waits for it.
func (c *Client) Unsubscribe(ctx context.Context, node string) error {
	r, err := c.requester(ctx)
	if err != nil {
		return err
	}
	var b wire.Buffer
	_, err = c.request(ctx, "set", *b.Open("pubsub", "xmlns", wire.NSPubSub).Empty("unsubscribe", "node", node, "jid", r.conn.jid).Close("pubsub"))
	return err
}

// Pending returns the topics on which the subscription waited for an owner's
// approval when it last connected.
func (s *Subscription) Pending() []string { return s.pending }

func (s *Subscription) open(ctx context.Context) error {
	conn, err := dial(ctx, s.settings)
	if err != nil {
		return err
	}
	s.conn, s.early, s.handled, s.pending = conn, nil, 0, nil
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, conn.abort)()

	var b wire.Buffer
	b.Empty("enable", "xmlns", nsSM)
	for i, node := range s.nodes {
		var body wire.Buffer
		body.Open("pubsub", "xmlns", wire.NSPubSub).Empty("subscribe", "node", node, "jid", conn.jid).Close("pubsub")
		b.Append(conn.iq("set", strconv.Itoa(i), body))
	}
	if err = conn.write(b); err == nil {
		err = s.awaitAnswers()
	}
	if err != nil {
		s.disconnect()
	}
	return err
}

func (s *Subscription) awaitAnswers() error {
	for answered, size := 0, 0; answered < len(s.nodes); {
		stanza, err := s.conn.next()
		if err != nil {
			return err
		}
		if s.early, size = append(s.early, stanza), size+len(stanza.Raw()); size > maxEarly {
			return errors.New("too many events arrived while subscribing; subscribe to fewer topics at once")
		}
		if !s.conn.isAnswer(stanza) {
			continue
		}
		waits := stanza.First().Child(wire.NSPubSub, "subscription").Attr("subscription") == "pending" ||
			stanza.Child(wire.NSClient, "error").Child(wire.NSPubSub+"#errors", "pending-subscription") != nil
		if waits {
			s.pending = append(s.pending, s.nodes[answered])
		} else if refused, ok := errors.AsType[*Error](refusal(stanza)); ok && refused.Temporary {
			return brokenError{refused}
		} else if ok {
			return refused
		}
		answered++
	}
	return nil
}

// Receive calls handle for each event, in order, and reconnects when it has to.
// An event is confirmed once handle has returned nil for it; until then the grid
// keeps it. Receive returns when ctx ends, when handle fails, or when the grid
// refuses the platform.
func (s *Subscription) Receive(ctx context.Context, handle func(Event) error) error {
	if s.closed {
		return ErrClosed
	}
	defer s.disconnect()
	for {
		if s.conn == nil {
			if err := retry(ctx, func() error { return s.open(ctx) }); err != nil {
				return err
			}
		}
		var handleErr error
		err := s.receive(ctx, func(e Event) error {
			handleErr = handle(e)
			return handleErr
		})
		if _, broken := errors.AsType[brokenError](err); handleErr != nil || ctx.Err() != nil || !broken {
			return cmp.Or(handleErr, ctx.Err(), err)
		}
		s.disconnect()
	}
}

func (s *Subscription) receive(ctx context.Context, handle func(Event) error) error {
	conn, interrupted := s.conn, make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(interrupted)
		_ = conn.raw.SetReadDeadline(time.Now()) // only the read: the last ack is still to go
	})
	defer func() {
		if !stop() {
			<-interrupted
		}
	}()
	for ctx.Err() == nil {
		stanza, err := s.next()
		if err == nil {
			err = s.process(stanza, handle)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (s *Subscription) next() (*wire.Element, error) {
	if len(s.early) == 0 {
		return s.conn.next()
	}
	stanza := s.early[0]
	s.early[0], s.early = nil, s.early[1:]
	return stanza, nil
}

func (s *Subscription) process(stanza *wire.Element, handle func(Event) error) error {
	if stanza.Is(nsSM, "r") {
		return s.conn.write(s.ack())
	} else if stanza.Name.Space == nsSM {
		return nil
	}
	if err := s.conn.decline(stanza); err != nil {
		return err
	}
	if stanza.Name.Local == "message" && stanza.Attr("from") == s.conn.service {
		event, err := readEvent(stanza)
		if err == nil && event.Kind != "" && slices.Contains(s.nodes, event.Node) {
			err = handle(event)
		}
		if err != nil {
			return err
		}
	}
	s.handled++
	return nil
}

func (s *Subscription) ack() []byte {
	var b wire.Buffer
	return *b.Empty("a", "xmlns", nsSM, "h", strconv.FormatUint(uint64(s.handled), 10))
}

func (s *Subscription) disconnect() {
	if s.conn != nil {
		s.conn.sayGoodbye(s.ack())
		s.conn.drain()
		s.conn.abort()
		s.conn = nil
	}
}

// Close ends the connection. The platform stays subscribed.
func (s *Subscription) Close() error {
	s.closed = true
	s.disconnect()
	return nil
}

func readEvent(message *wire.Element) (e Event, err error) {
	what := message.Child(wire.NSPubSubEvent, "event").First()
	e.Node, e.Label = what.Attr("node"), labelName(message.Child(nsLabel, "securitylabel"))
	e.Delayed, _ = time.Parse(time.RFC3339Nano, message.Child(nsDelay, "delay").Attr("stamp")) // it is zero if there is none
	e.Origin = message.Child(nsAddresses, "addresses").First().Attr("jid")
	switch inner := what.First(); {
	case inner.Is(wire.NSPubSubEvent, "retract"):
		e.Kind, e.ID = Retracted, inner.Attr("id")
	case what.Is(wire.NSPubSubEvent, "items"):
		e.Kind = Published
		e.Item, err = readItem(inner, e.Label)
	case what.Is(wire.NSPubSubEvent, "purge"):
		e.Kind = Purged
	case what.Attr("subscription") == "subscribed":
		e.Kind = Approved
	case what.Is(wire.NSPubSubEvent, "delete"), what.Attr("subscription") == "none":
		e.Kind = Ended
	}
	return e, err
}
