package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/client"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func grid(t *testing.T) *Grid {
	g := New(t, func(g *Grid) { g.Policy.Limits.PageSize = 2 })
	g.Topic("xml", func(t *policy.Topic) { t.Title = "Incidents" })
	g.Topic("json", func(t *policy.Topic) { t.PayloadType = payload.JSON })
	g.Topic("stix", func(t *policy.Topic) { t.PayloadType = payload.STIX })
	g.Grant("provider", "publish *")
	g.Grant("consumer", "subscribe *")
	return g
}

func connect(t *testing.T, g *Grid, name string, options ...client.Option) *client.Client {
	c, err := client.ConnectFS(t.Context(), g.Credentials(name), options...)
	Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func subscribe(t *testing.T, c *client.Client, nodes ...string) *client.Subscription {
	s, err := c.Subscribe(t.Context(), nodes...)
	Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func publish(t *testing.T, c *client.Client, node string, ids ...string) {
	for _, id := range ids {
		_, err := c.Publish(t.Context(), node, client.Item{ID: id, Payload: []byte(Payload(id))})
		Must(t, err)
	}
}

func receive(t *testing.T, s *client.Subscription, n int) (events []client.Event) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	err := s.Receive(ctx, func(e client.Event) error {
		if events = append(events, e); len(events) == n {
			cancel()
		}
		return nil
	})
	if len(events) != n {
		t.Fatalf("%d of %d events: %v", len(events), n, err)
	}
	return events
}

func TestDiscoveringAndQueryingWalkAllPages(t *testing.T) {
	g := grid(t)
	provider, consumer := connect(t, g, "provider"), connect(t, g, "consumer")
	topics, err := consumer.Topics(t.Context())
	Must(t, err)
	Equal(t, fmt.Sprint(topics), "[{json  JSON } {stix  STIX } {xml Incidents IODEF }]")

	publish(t, provider, "xml", "a", "b", "c", "d", "e", "f")
	Must(t, provider.Retract(t.Context(), "xml", "c"))
	for want, ids := range map[string][]string{"abdef": nil, "eab": {"e", "c", "a", "b"}} {
		got := ""
		for item, err := range consumer.Items(t.Context(), "xml", ids...) {
			Must(t, err)
			Equal(t, string(item.Payload), Payload(item.ID))
			got += item.ID
		}
		Equal(t, got, want)
	}
}

func TestPayloadsLoseOnlyWhatXMPPForbids(t *testing.T) {
	g := grid(t)
	provider, s := connect(t, g, "provider"), subscribe(t, connect(t, g, "consumer"), "xml", "json")
	for sent, want := range map[string][2]string{
		"\uFEFF<?xml version='1.0'?>\n<!-- a -->" + Payload("<a  b='1' ></a><!-- b --><?pi?>&#65;") + "\n": {"xml", Payload("<a  b='1' ></a>&#65;")},
		"{\"a\": \"<&>]]>\"}\r\n": {"json", "{\"a\": \"<&>]]>\"}\r\n"},
	} {
		id, err := provider.Publish(t.Context(), want[0], client.Item{Payload: []byte(sent)})
		Must(t, err)
		got := receive(t, s, 1)[0]
		Equal(t, got.ID+got.Node+got.Publisher+string(got.Payload), id+want[0]+"provider@grid.example"+want[1])
	}
	for sent, want := range map[string]string{
		"": "empty", "<a>\n<b></a>": "line 2", "<a/></item><item><a/>": "unexpected end element", "<p:a/>": "not declared", "<a/><b/>": "more after the root",
		"<!DOCTYPE a><a/>": "DOCTYPE", "{\n\"a\":}": "line 2", "\xff": "not UTF-8", "{}": "the topic takes",
		Payload(strings.Repeat("x", 2<<20)): "maxStanzaSize",
	} {
		_, err := provider.Publish(t.Context(), "xml", client.Item{Payload: []byte(sent)})
		Contains(t, fmt.Sprint(err), want)
	}
	publish(t, provider, "xml", "still works")
}

func TestThePublicSamplesArriveUnchanged(t *testing.T) {
	dir := os.Getenv("XMPPGRID_SAMPLES")
	if dir == "" {
		t.Skip("XMPPGRID_SAMPLES does not name a folder of IODEF and STIX samples")
	}
	g := grid(t)
	provider, s := connect(t, g, "provider"), subscribe(t, connect(t, g, "consumer"), "xml", "stix")
	for node, pattern := range map[string]string{"xml": "iodef/*.xml", "stix": "stix/*.json"} {
		files, err := filepath.Glob(filepath.Join(dir, pattern))
		Must(t, err)
		Equal(t, len(files) > 0, true)
		for _, file := range files {
			sample, err := os.ReadFile(file)
			Must(t, err)
			_, err = provider.Publish(t.Context(), node, client.Item{Payload: sample})
			Must(t, err)
			if node == "xml" { // from the root element on, and without comments, which XMPP cannot carry (RFC 6120 §11.1)
				sample = regexp.MustCompile(`(?s)<!--.*?-->`).ReplaceAll(sample, nil)
				sample = bytes.TrimSpace(sample[bytes.Index(sample, []byte("<IODEF-Document")):])
			}
			Equal(t, string(receive(t, s, 1)[0].Payload), string(sample))
		}
	}
}

func TestOnlyEventsThatWereHandledAreConfirmed(t *testing.T) {
	g := grid(t)
	provider, consumer := connect(t, g, "provider"), connect(t, g, "consumer")
	Must(t, subscribe(t, consumer, "json").Close())
	s, failure := subscribe(t, consumer, "xml"), errors.New("cannot handle it")
	publish(t, provider, "xml", "a", "b", "c")
	_, err := provider.Publish(t.Context(), "json", client.Item{ID: "other topic", Payload: []byte("1")})
	Must(t, err)
	Equal(t, s.Receive(t.Context(), func(e client.Event) error { return map[string]error{"b": failure}[e.ID] }), failure)

	again := receive(t, subscribe(t, consumer, "xml"), 2)
	Equal(t, again[0].ID+again[1].ID, "bc")
	Equal(t, again[0].Delayed.IsZero(), false)
	Equal(t, receive(t, subscribe(t, consumer, "json"), 1)[0].ID, "other topic")
	Must(t, consumer.Unsubscribe(t.Context(), "xml"))
	Contains(t, fmt.Sprint(consumer.Unsubscribe(t.Context(), "xml")), "not subscribed")
}

func TestTheClientReconnectsAndStopsWhenRevoked(t *testing.T) {
	g := grid(t)
	provider, s := connect(t, g, "provider"), subscribe(t, connect(t, g, "consumer"), "xml")
	ids, ended := make(chan string, 10), make(chan error)
	go func() { ended <- s.Receive(t.Context(), func(e client.Event) error { ids <- e.ID; return nil }) }()
	g.Restart()
	publish(t, provider, "xml", "a")
	Equal(t, <-ids, "a")

	g.Platform("consumer").Revoked = true
	g.Apply()
	Equal(t, errors.Is(<-ended, client.ErrNotAuthorized), true)
	_, err := client.ConnectFS(t.Context(), g.Credentials("consumer"))
	Equal(t, errors.Is(err, client.ErrNotAuthorized), true)
}

func TestLabelsGoByName(t *testing.T) {
	g := grid(t)
	g.Clear("provider", "TLP:AMBER")
	g.Clear("consumer", "TLP:RED")
	provider, consumer := connect(t, g, "provider"), connect(t, g, "consumer")
	s := subscribe(t, consumer, "json")
	_, err := provider.Publish(t.Context(), "json", client.Item{Label: "TLP:RED", Payload: []byte("1")})
	Contains(t, fmt.Sprint(err), "its labels are TLP:CLEAR, TLP:GREEN, TLP:AMBER")
	_, err = provider.Publish(t.Context(), "json", client.Item{Label: "TLP:AMBER", Payload: []byte("1")})
	Must(t, err)
	Equal(t, receive(t, s, 1)[0].Label, "TLP:AMBER")
	stored := ""
	for item, err := range consumer.Items(t.Context(), "json") {
		Must(t, err)
		stored += item.Label
	}
	Equal(t, stored, "TLP:AMBER")
}

func TestLoggingInWithAPasswordAndVerifyingTheBroker(t *testing.T) {
	g := grid(t)
	var err error
	const password = "5\u00b5g of cafe\u0301" // SASLprep changes it
	g.Platform("provider").Password, err = policy.NewPassword(g.Policy.Grid, g.JID("provider"), password)
	Must(t, err)
	g.Apply()
	publish(t, connect(t, g, "provider", client.WithPassword(password)), "xml", "a")
	_, err = client.ConnectFS(t.Context(), g.Credentials("provider"), client.WithPassword("wrong"))
	Equal(t, errors.Is(err, client.ErrNotAuthorized), true)

	_, err = client.ConnectFS(t.Context(), g.Credentials("provider"), client.WithAddress(New(t).Address))
	Contains(t, fmt.Sprint(err), "unknown authority")
	_, err = client.Connect(t.Context(), "no-such-folder")
	Contains(t, fmt.Sprint(err), "no-such-folder")
}
