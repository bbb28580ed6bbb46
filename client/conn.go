package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	// requestTimeout bounds a request, with the reconnections that it may need.
	requestTimeout = 30 * time.Second
	closeTimeout   = 2 * time.Second
	// defaultKeepAlive is how long a Subscription is silent before it checks its connection.
	defaultKeepAlive = 30 * time.Second
	// maxStanzaSize is above the largest that a Grid can be set to send.
	maxStanzaSize = 17 << 20
)

// conn is a stream that has logged in. mellium negotiates it; stanzas are then
// read and written as bytes, since its encoder would rewrite payloads.
type conn struct {
	net.Conn
	raw          net.Conn
	reader       *wire.Reader
	jid, service string
	// writing holds a token during a write.
	writing chan struct{}
}

// brokenError is a failure of the connection, which a new one may not have.
type brokenError struct{ error }

func (e brokenError) Unwrap() error { return e.error }

// write gives up the connection if ctx ends in the middle of the markup.
func (c *conn) write(ctx context.Context, markup []byte) error {
	select {
	case c.writing <- struct{}{}:
		defer func() { <-c.writing }()
	case <-ctx.Done():
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	_ = c.raw.SetWriteDeadline(time.Now().Add(requestTimeout)) // the write reports a closed connection
	defer interrupt(ctx, c.raw.SetWriteDeadline)()
	if _, err := c.Write(markup); err != nil {
		if _ = c.raw.SetReadDeadline(time.Now().Add(closeTimeout)); ctx.Err() != nil {
			c.abort()
		}
		return brokenError{err}
	}
	return nil
}

// interrupt makes a deadline pass when ctx ends, unless stop has returned by then.
func interrupt(ctx context.Context, setDeadline func(time.Time) error) (stop func()) {
	done := make(chan struct{})
	cancel := context.AfterFunc(ctx, func() {
		defer close(done)
		_ = setDeadline(time.Now()) // a closed connection needs no interrupting
	})
	return func() {
		if !cancel() {
			<-done
		}
	}
}

func (c *conn) next() (*wire.Element, error) {
	element, err := c.reader.Next()
	if err != nil {
		return nil, brokenError{fmt.Errorf("the connection to the grid ended: %w", err)}
	}
	if !element.Is(wire.NSStream, "error") {
		return element, nil
	}
	switch condition, text := wire.ReadError(element); condition {
	case "not-authorized":
		return nil, fmt.Errorf("%w: %s", ErrNotAuthorized, text)
	case "policy-violation", "not-well-formed", "restricted-xml":
		return nil, &Error{Condition: condition, Text: text}
	default:
		return nil, brokenError{&Error{Condition: condition, Text: text, Temporary: true}}
	}
}

func (c *conn) iq(kind, id string, body []byte) []byte {
	var b wire.Buffer
	return *b.Open("iq", "type", kind, "id", id, "to", c.service).Append(body).Close("iq")
}

// isAnswer also checks the sender, or another platform could answer for the grid.
func (c *conn) isAnswer(stanza *wire.Element) bool {
	kind := stanza.Attr("type")
	return stanza.Name.Local == "iq" && (kind == "result" || kind == "error") && stanza.Attr("from") == c.service
}

// decline answers another platform's request, as RFC 6120 §8.2.3 demands.
func (c *conn) decline(ctx context.Context, stanza *wire.Element) error {
	if kind := stanza.Attr("type"); stanza.Name.Local != "iq" || kind != "get" && kind != "set" {
		return nil
	}
	return c.write(ctx, wire.Bounce(stanza, "", stanza.Attr("from"), &wire.StanzaError{Type: "cancel", Condition: "service-unavailable"}))
}

func refusal(answer *wire.Element) error {
	if answer.Attr("type") != "error" {
		return nil
	}
	element := answer.Child(wire.NSClient, "error")
	condition, text := wire.ReadError(element)
	return &Error{Condition: condition, Text: text, Temporary: element.Attr("type") == "wait"}
}

// sayGoodbye closes our stream, and gives the grid a moment to close its own.
func (c *conn) sayGoodbye(last []byte) {
	timer := time.AfterFunc(closeTimeout, c.abort)
	defer timer.Stop()
	_ = c.write(context.Background(), append(last, "</stream:stream>"...)) // there is nothing left to lose
	_ = c.raw.SetReadDeadline(time.Now().Add(closeTimeout))
}

func (c *conn) drain() { _, _ = io.Copy(io.Discard, c.Conn) }

func (c *conn) abort() { _ = c.raw.Close() }

// retry repeats attempt while the connection is what fails, until ctx ends.
func retry(ctx context.Context, attempt func() error) error {
	const first, longest = 50 * time.Millisecond, 5 * time.Second
	for pause := first; ; pause = min(2*pause, longest) {
		err := attempt()
		if _, broken := errors.AsType[brokenError](err); !broken {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w; before that, %w", ctx.Err(), err)
		case <-time.After(pause/2 + rand.N(pause/2)): //nolint:gosec // jitter needs no secrecy
		}
	}
}
