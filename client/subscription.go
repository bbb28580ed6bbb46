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
	nsSM = "urn:xmpp:sm:3"
	// maxEarly bounds the bytes of events that can arrive while still subscribing.
	maxEarly = 256 << 20
	// maxRetryPause bounds the time between looks for a topic that is missing.
	maxRetryPause = 10 * time.Minute
)

// Subscription receives the events of some topics over a connection of its own.
// It is not safe for concurrent use.
type Subscription struct {
	settings settings
	nodes    []string
	pending  []string
	closed   bool
	// gone holds the nodes whose subscription the connection did not find, and
	// ended those that the handler knows to have ended.
	gone, ended map[string]bool
	// retryAt, if set, is when to connect again and look for a topic that was not
	// found. It may only be closed for a while, with its subscription kept.
	retryAt    time.Time
	retryPause time.Duration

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
	s := &Subscription{settings: c.settings, nodes: slices.Clone(nodes), ended: map[string]bool{}}
	if err := s.open(ctx, false); err != nil {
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

// open connects and subscribes. When it is done again it takes up only the
// subscriptions that still exist, and one topic's refusal does not stop the others.
func (s *Subscription) open(ctx context.Context, again bool) error {
	conn, err := dial(ctx, s.settings)
	if err != nil {
		return err
	}
	s.conn, s.early, s.handled, s.pending, s.gone = conn, nil, 0, nil, map[string]bool{}
	missing := false
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, conn.abort)()

	var b wire.Buffer
	if err = conn.write(ctx, *b.Empty("enable", "xmlns", nsSM)); err == nil && again {
		err = s.askEach(ctx, "get", "subscriptions", nil, func(node string, answer *wire.Element) error {
			listed := answer.First().Child(wire.NSPubSub, "subscriptions").All(wire.NSPubSub, "subscription")
			s.gone[node] = !slices.ContainsFunc(listed, func(e *wire.Element) bool { return e.Attr("jid") == conn.jid })
			missing = missing || refusal(answer) != nil
			return nil
		})
	}
	if err == nil {
		err = s.askEach(ctx, "set", "subscribe", []string{"jid", conn.jid}, func(node string, answer *wire.Element) error {
			switch refused := refusal(answer); {
			case answer.First().Child(wire.NSPubSub, "subscription").Attr("subscription") == "pending",
				answer.Child(wire.NSClient, "error").Child(wire.NSPubSub+"#errors", "pending-subscription") != nil:
				s.pending = append(s.pending, node)
			case refused == nil:
				delete(s.ended, node)
			case again:
				s.gone[node], missing = true, true
			default:
				return refused
			}
			return nil
		})
	}
	if err != nil {
		s.disconnect()
	} else if missing {
		s.retryPause = min(max(s.settings.keepAlive, 2*s.retryPause), maxRetryPause)
		s.retryAt = time.Now().Add(s.retryPause)
	} else {
		s.retryAt, s.retryPause = time.Time{}, 0
	}
	return err
}

// askEach sends a request for each node that is not gone, and passes on the answers.
func (s *Subscription) askEach(ctx context.Context, kind, name string, attrs []string, take func(node string, answer *wire.Element) error) error {
	nodes := slices.DeleteFunc(slices.Clone(s.nodes), func(node string) bool { return s.gone[node] })
	var b wire.Buffer
	for i, node := range nodes {
		var body wire.Buffer
		body.Open("pubsub", "xmlns", wire.NSPubSub).Empty(name, append([]string{"node", node}, attrs...)...).Close("pubsub")
		b.Append(s.conn.iq(kind, name+strconv.Itoa(i), body))
	}
	if err := s.conn.write(ctx, b); err != nil {
		return err
	}
	for size := 0; len(nodes) > 0; {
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
		if refused, ok := errors.AsType[*Error](refusal(stanza)); ok && refused.Temporary {
			return brokenError{refused}
		}
		if err := take(nodes[0], stanza); err != nil {
			return err
		}
		nodes = nodes[1:]
	}
	return nil
}

// Receive calls handle for each event, in order, and reconnects when it has to.
// An event is confirmed once handle has returned nil for it; until then the grid
// keeps it. Receive returns when ctx ends, when handle fails, or when the grid
// refuses the platform.
//
// A subscription that a reconnection finds gone is reported as Ended, and is not
// made again. If its topic was only closed, its events resume once that is back.
//
// The grid keeps one queue of notices per platform, so handle can also
// get Approved, the last item that comes with it, or Ended for another of the
// platform's topics: go by Event.Node.
func (s *Subscription) Receive(ctx context.Context, handle func(Event) error) error {
	if s.closed {
		return ErrClosed
	}
	defer s.disconnect()
	for {
		if s.conn == nil {
			if err := retry(ctx, func() error { return s.open(ctx, true) }); err != nil {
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
	defer interrupt(ctx, s.conn.raw.SetReadDeadline)() // only the read: the last ack is still to go
	for _, node := range s.nodes {
		if s.gone[node] && ctx.Err() == nil {
			if err := s.deliver(Event{Kind: Ended, Node: node}, handle); err != nil {
				return err
			}
		}
	}
	for ctx.Err() == nil {
		if !s.retryAt.IsZero() && time.Now().After(s.retryAt) {
			return brokenError{errors.New("it is time to look for a missing topic again")}
		}
		stanza, err := s.next(ctx)
		if err == nil {
			err = s.process(ctx, stanza, handle)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// next breaks a connection that stays silent even when it is asked for an ack.
func (s *Subscription) next(ctx context.Context) (*wire.Element, error) {
	if len(s.early) > 0 {
		stanza := s.early[0]
		s.early[0], s.early = nil, s.early[1:]
		return stanza, nil
	}
	conn := s.conn
	defer time.AfterFunc(s.settings.keepAlive, func() {
		var b wire.Buffer
		_ = conn.write(ctx, *b.Empty("r", "xmlns", nsSM)) // if it fails, so does the read
	}).Stop()
	defer time.AfterFunc(2*s.settings.keepAlive, conn.abort).Stop()
	return conn.next()
}

func (s *Subscription) process(ctx context.Context, stanza *wire.Element, handle func(Event) error) error {
	if stanza.Is(nsSM, "r") {
		return s.conn.write(ctx, s.ack())
	} else if stanza.Name.Space == nsSM {
		return nil
	}
	if err := s.conn.decline(ctx, stanza); err != nil {
		return err
	}
	if stanza.Name.Local == "message" && stanza.Attr("from") == s.conn.service {
		event, err := readEvent(stanza)
		if err == nil && event.Kind != "" {
			err = s.deliver(event, handle)
		}
		if err != nil {
			return err
		}
	}
	s.handled++
	return nil
}

// deliver reports the end of a subscription that is gone only once.
func (s *Subscription) deliver(e Event, handle func(Event) error) error {
	if e.Kind == Ended && s.gone[e.Node] && s.ended[e.Node] {
		return nil
	}
	err := handle(e)
	if err == nil && e.Kind == Ended && slices.Contains(s.nodes, e.Node) {
		s.ended[e.Node] = true
	}
	return err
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
