package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/client"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func describe(events []client.Event) string {
	var words []string
	for _, e := range events {
		words = append(words, fmt.Sprint(e.Node, ":", e.Kind, ":", e.ID))
	}
	return strings.Join(words, " ")
}

func TestNoticesOfOtherTopicsAreHandledBeforeTheyAreConfirmed(t *testing.T) {
	g := grid(t)
	g.Topic("asked", func(t *policy.Topic) { t.AccessModel, t.SendLastItem = policy.Authorize, true })
	g.Grant("owner", "own *")
	g.Grant("asker", "subscribe xml")
	owner, asker := g.Login("owner"), connect(t, g, "asker")
	owner.Publish("asked", "last")
	Must(t, subscribe(t, asker, "asked").Close())
	owner.Set(Owner("<subscriptions node='asked'><subscription jid='%s' subscription='subscribed'/></subscriptions>", g.JID("asker")))

	declined := errors.New("it is not for this handler")
	Equal(t, subscribe(t, asker, "xml").Receive(t.Context(), func(client.Event) error { return declined }), declined)
	Equal(t, describe(receive(t, subscribe(t, asker, "asked"), 2)), "asked:approved: asked:published:last")
}

func TestReconnectingEndsOnlyTheSubscriptionsThatAreGone(t *testing.T) {
	g := grid(t)
	provider, consumer := connect(t, g, "provider"), connect(t, g, "consumer")
	s := subscribe(t, consumer, "json", "stix", "xml")
	publish(t, provider, "xml", "a")
	receive(t, s, 1) // which disconnects

	Must(t, connect(t, g, "consumer").Unsubscribe(t.Context(), "json"))
	g.Policy.Topics, g.Policy.Erase = g.Policy.Topics[:2], []string{"stix"}
	g.Apply()
	publish(t, provider, "xml", "b")
	Equal(t, describe(receive(t, s, 3)), "json:ended: stix:ended: xml:published:b")
	publish(t, provider, "xml", "c")
	Equal(t, describe(receive(t, s, 1)), "xml:published:c")
	Equal(t, Attrs(g.Login("consumer").Get(PubSub("<subscriptions/>")), "subscription", "node"), "xml")
}

// forgetful forwards connections to the broker. After forget, those that were open
// stay open and carry nothing more, as behind a NAT that has dropped them.
func forgetful(t *testing.T, g *Grid) (through client.Option, forget func()) {
	listener := Listen(t, "127.0.0.1:0")
	t.Cleanup(func() { _ = listener.Close() })
	var era atomic.Int32
	pass := func(from, to net.Conn, born int32) {
		defer to.Close()
		_, _ = io.Copy(writerFunc(func(p []byte) (int, error) {
			if era.Load() != born {
				<-t.Context().Done()
			}
			return to.Write(p)
		}), from)
	}
	go func() {
		for in, err := listener.Accept(); err == nil; in, err = listener.Accept() {
			if out, err := net.Dial("tcp", g.Address); err == nil {
				go pass(in, out, era.Load())
				go pass(out, in, era.Load())
			}
		}
	}()
	return client.WithAddress(listener.Addr().String()), func() { era.Add(1) }
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestARequestThatTimesOutDiscardsASilentConnection(t *testing.T) {
	g := grid(t)
	through, forget := forgetful(t, g)
	provider := connect(t, g, "provider", through, client.WithKeepAlive(50*time.Millisecond))
	forget()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := provider.Labels(ctx)
	Equal(t, errors.Is(err, context.DeadlineExceeded), true)
	publish(t, provider, "xml", "a")
}

func TestReceiveLeavesAConnectionThatHasGoneSilent(t *testing.T) {
	g := grid(t)
	through, forget := forgetful(t, g)
	s := subscribe(t, connect(t, g, "consumer", through, client.WithKeepAlive(500*time.Millisecond)), "xml")
	forget()
	publish(t, connect(t, g, "provider"), "xml", "a")
	Equal(t, describe(receive(t, s, 1)), "xml:published:a")
}

func TestOneCallersShortDeadlineLeavesTheConnectionAlone(t *testing.T) {
	g := grid(t)
	provider := connect(t, g, "provider")
	ctx, cancel := context.WithTimeout(t.Context(), 0)
	defer cancel()
	_, _ = provider.Labels(ctx)
	publish(t, provider, "xml", "a")
	g.Audited("action", "publish")
	Equal(t, strings.Count(g.AuditLog(), `"action":"login"`), 1)
}

func TestEventsResumeWhenAClosedTopicIsBack(t *testing.T) {
	g := grid(t)
	provider := connect(t, g, "provider")
	s := subscribe(t, connect(t, g, "consumer", client.WithKeepAlive(500*time.Millisecond)), "xml")
	publish(t, provider, "xml", "a")
	receive(t, s, 1) // which disconnects
	declared := g.Policy.Topics
	g.Policy.Topics = nil
	g.Apply()

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var events []client.Event
	_ = s.Receive(ctx, func(e client.Event) error {
		if events = append(events, e); e.Kind != client.Ended {
			cancel()
			return nil
		}
		g.Policy.Topics = declared
		g.Apply()
		publish(t, provider, "xml", "b")
		return nil
	})
	Equal(t, describe(events), "xml:ended: xml:published:b")
}
