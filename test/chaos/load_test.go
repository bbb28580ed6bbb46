//go:build chaos

package chaos

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/client"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

const (
	reports, ballast = "reports", "ballast"
	patience         = 90 * time.Second
	// attemptTime is how long a publisher waits before it tries over a new connection.
	attemptTime = 2 * time.Second
	pace        = 10 * time.Millisecond
)

func report(id string) client.Item {
	return client.Item{ID: id, Payload: []byte(Payload("report " + id))}
}

// publish sends an item until it is acknowledged, and returns the client to use next.
func (h *history) publish(ctx context.Context, c *client.Client, credentials fs.FS, item client.Item) *client.Client {
	for ; ctx.Err() == nil; time.Sleep(pace) {
		attempt, cancel := context.WithTimeout(ctx, attemptTime)
		var err error
		if c == nil {
			c, err = client.ConnectFS(attempt, credentials)
		}
		if err == nil {
			_, err = c.Publish(attempt, reports, item)
		}
		if cancel(); err == nil {
			h.acknowledge(item.ID)
			return c
		}
		if refusal := new(client.Error); errors.Is(err, client.ErrNotAuthorized) || errors.As(err, &refusal) && !refusal.Temporary {
			h.complain("publishing %s got an error that is not retryable: %v", item.ID, err)
		} else if c != nil && attempt.Err() != nil && refusal.Condition == "" {
			go c.Close()
			c = nil
		}
	}
	return c
}

// keepPublishing publishes name-0, name-1 and so on, each after the last was acknowledged.
func (h *history) keepPublishing(ctx context.Context, name string, credentials fs.FS) {
	var c *client.Client
	for n := 0; ctx.Err() == nil && !h.finishing.Load(); n++ {
		id := fmt.Sprint(name, "-", n)
		h.begin(id)
		c = h.publish(ctx, c, credentials, report(id))
		time.Sleep(pace)
	}
	if c != nil {
		_ = c.Close()
	}
}

// subscribe returns once the platform is subscribed. It then keeps receiving, and
// keeps trying whatever it is told, until ctx ends.
func (h *history) subscribe(ctx context.Context, t *testing.T, name string, credentials fs.FS) *reader {
	open := func() (*client.Subscription, error) {
		attempt, cancel := context.WithTimeout(ctx, attemptTime)
		defer cancel()
		c, err := client.ConnectFS(attempt, credentials)
		if err != nil {
			return nil, err
		}
		t.Cleanup(func() { _ = c.Close() })
		return c.Subscribe(attempt, reports)
	}
	var subscription *client.Subscription
	Must(t, process.Until(ctx, patience, func() (err error) {
		subscription, err = open()
		return err
	}))
	r := h.join(name)
	background(t, func(context.Context) {
		defer subscription.Close()
		for ; ctx.Err() == nil; time.Sleep(5 * pace) {
			_ = subscription.Receive(ctx, func(e client.Event) error {
				if e.Kind == client.Published {
					h.receive(r, e.ID, bytes.Equal(e.Payload, report(e.ID).Payload))
				}
				return nil
			})
		}
	})
	return r
}
