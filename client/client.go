// Package client connects a platform to a grid.
//
// Connect reads a credentials folder: a PlatformGrant's Secret as it is mounted,
// or the folder that "gridctl dev" writes for a grant. It is read again for
// every connection, so a renewed certificate is picked up.
//
// A Client reconnects by itself. Delivery is at least once and in order within a
// topic, so a handler should tolerate seeing an item twice.
package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// ErrNotAuthorized reports that the grid does not accept the credentials: the
// grant is missing, revoked or expired, or its key or password has changed.
var ErrNotAuthorized = errors.New("the grid does not accept these credentials")

// ErrClosed reports the use of a Client or a Subscription after Close.
var ErrClosed = errors.New("the client is closed")

// Error is a request that the grid refused.
type Error struct {
	// Condition is the stanza error of RFC 6120, such as "forbidden".
	Condition string
	Text      string
	// Temporary is set if the same request may work later.
	Temporary bool
}

func (e *Error) Error() string { return fmt.Sprintf("%s (%s)", e.Text, e.Condition) }

// Option changes how a Client connects.
type Option func(*settings)

// WithAddress connects to host:port in place of the address in the credentials.
func WithAddress(address string) Option { return func(s *settings) { s.address = address } }

// WithPassword logs in with SCRAM, for a grant that has a passwordSecretRef.
func WithPassword(password string) Option { return func(s *settings) { s.password = password } }

// WithKeepAlive sets after how much silence a Subscription asks the grid for a sign
// of life. After as much again it reconnects. The default is 30 seconds.
func WithKeepAlive(silence time.Duration) Option { return func(s *settings) { s.keepAlive = silence } }

// Client is a platform's link to a grid. It is safe for concurrent use.
type Client struct {
	settings settings
	labels   catalog
	// dialing holds a token while a connection is being made.
	dialing chan struct{}

	mu      sync.Mutex
	current *requester
	closed  bool
}

// Connect logs in with the credentials in a folder.
func Connect(ctx context.Context, dir string, options ...Option) (*Client, error) {
	return connect(ctx, settings{files: os.DirFS(dir), where: dir}, options)
}

// ConnectFS is Connect for credentials that are not on disk.
func ConnectFS(ctx context.Context, credentials fs.FS, options ...Option) (*Client, error) {
	return connect(ctx, settings{files: credentials, where: "the credentials"}, options)
}

func connect(ctx context.Context, s settings, options []Option) (*Client, error) {
	for _, option := range options {
		option(&s)
	}
	if s.keepAlive <= 0 {
		s.keepAlive = defaultKeepAlive
	}
	c := &Client{settings: s, dialing: make(chan struct{}, 1)}
	if _, err := c.requester(ctx); err != nil {
		return nil, err
	}
	return c, nil
}

// Close logs out. Subscriptions are closed on their own.
func (c *Client) Close() error {
	c.mu.Lock()
	r := c.current
	c.current, c.closed = nil, true
	c.mu.Unlock()
	if r != nil {
		r.close()
	}
	return nil
}

// requester returns a working connection, making one if need be.
func (c *Client) requester(ctx context.Context) (*requester, error) {
	select {
	case c.dialing <- struct{}{}:
		defer func() { <-c.dialing }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	c.mu.Lock()
	r, closed := c.current, c.closed
	c.mu.Unlock()
	if closed {
		return nil, ErrClosed
	} else if r != nil && !r.failed() {
		return r, nil
	}
	conn, err := dial(ctx, c.settings)
	if err != nil {
		return nil, err
	}
	r = startRequester(conn, min(c.settings.keepAlive, 5*time.Second))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		r.close()
		return nil, ErrClosed
	}
	c.current = r
	return r, nil
}

// request sends an IQ to the grid's topics and returns the payload of the result.
// If the connection breaks it sends it again, so it must be safe to repeat.
func (c *Client) request(ctx context.Context, kind string, body []byte) (*wire.Element, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var result *wire.Element
	err := retry(ctx, func() error {
		r, err := c.requester(ctx)
		if err == nil {
			result, err = r.roundTrip(ctx, kind, body)
		}
		return err
	})
	return result.First(), err
}

// requester is a connection on which requests are sent without waiting for each other.
type requester struct {
	conn *conn
	done chan struct{} // closed when the connection has failed; err says how
	err  error
	// unanswered is when the first request since the last stanza was sent, and
	// patience how long after that the connection may be given up.
	unanswered atomic.Pointer[time.Time]
	patience   time.Duration

	mu      sync.Mutex
	waiting map[string]chan *wire.Element
}

func startRequester(conn *conn, patience time.Duration) *requester {
	r := &requester{conn: conn, patience: patience, done: make(chan struct{}), waiting: map[string]chan *wire.Element{}}
	go func() {
		defer close(r.done)
		defer conn.abort()
		for r.err == nil {
			r.err = r.receive()
		}
	}()
	return r
}

func (r *requester) receive() error {
	stanza, err := r.conn.next()
	if err != nil {
		return err
	}
	if r.unanswered.Store(nil); !r.conn.isAnswer(stanza) {
		return r.conn.decline(context.Background(), stanza)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if answer := r.waiting[stanza.Attr("id")]; answer != nil {
		delete(r.waiting, stanza.Attr("id"))
		answer <- stanza
	}
	return nil
}

func (r *requester) roundTrip(ctx context.Context, kind string, body []byte) (*wire.Element, error) {
	id, answer := rand.Text(), make(chan *wire.Element, 1)
	r.mu.Lock()
	r.waiting[id] = answer
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.waiting, id)
	}()
	r.unanswered.CompareAndSwap(nil, new(time.Now()))
	// If writing fails, reading will too, and may learn why.
	_ = r.conn.write(ctx, r.conn.iq(kind, id, body))
	select {
	case stanza := <-answer:
		return stanza, refusal(stanza)
	case <-r.done:
		return nil, r.err
	case <-ctx.Done():
		// A connection that has long been silent may be dead, so the next request gets a new one.
		if since := r.unanswered.Load(); since != nil && time.Since(*since) >= r.patience {
			r.conn.abort()
		}
		return nil, ctx.Err()
	}
}

func (r *requester) failed() bool {
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

func (r *requester) close() {
	r.conn.sayGoodbye(nil)
	<-r.done
}
