package broker_test

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestMain(m *testing.M) {
	// The properties are seeded, and few enough to be quick. Flags can override both.
	_ = flag.Set("rapid.seed", "8600")
	_ = flag.Set("rapid.checks", "25")
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

// reader is what the model knows of one Consumer.
type reader struct {
	client              *Client
	granted, subscribed bool
	// owed holds the events that it has not confirmed, and heard how many of them
	// its connection has had.
	owed  []string
	heard int
}

type model struct {
	g        *Grid
	provider *Client
	items    []string
	readers  map[string]*reader
}

const modelMaxItems = 3

func (m *model) pick(t *rapid.T) (string, *reader) {
	name := rapid.SampledFrom([]string{"one", "two"}).Draw(t, "platform")
	return name, m.readers[name]
}

func (m *model) online(t *rapid.T) *reader {
	_, r := m.pick(t)
	if r.client == nil {
		t.Skip("offline")
	}
	return r
}

func (m *model) emit(event string) {
	for _, r := range m.readers {
		if r.subscribed {
			r.owed = append(r.owed, event)
		}
	}
}

func (r *reader) unsubscribe() { r.subscribed, r.owed, r.heard = false, nil, 0 }

func (m *model) Publish(t *rapid.T) {
	id := rapid.SampledFrom([]string{"a", "b", "c", "d", "e"}).Draw(t, "id")
	m.provider.Publish("t", id)
	m.items = append(slices.DeleteFunc(m.items, func(old string) bool { return old == id }), id)
	m.items = m.items[max(0, len(m.items)-modelMaxItems):]
	m.emit(id)
}

func (m *model) Retract(t *rapid.T) {
	id := rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "id")
	i := slices.Index(m.items, id)
	if Equal(t, m.provider.Try("set", retract("t", id)) == "ok", i >= 0); i >= 0 {
		m.items = slices.Delete(m.items, i, i+1)
		m.emit("-" + id)
	}
}

func (m *model) Subscribe(t *rapid.T) {
	r := m.online(t)
	Equal(t, r.client.Try("set", subscribe(r.client, "t")) == "ok", r.granted)
	r.subscribed = r.granted
}

func (m *model) Unsubscribe(t *rapid.T) {
	r := m.online(t)
	Equal(t, r.client.Try("set", PubSub("<unsubscribe node='t' jid='%s'/>", r.client.Bare)) == "ok", r.subscribed)
	r.unsubscribe()
}

func (m *model) Confirm(t *rapid.T) {
	r := m.online(t)
	r.client.Ack()
	r.owed, r.heard = nil, 0
}

func (m *model) ConnectOrDisconnect(t *rapid.T) {
	name, r := m.pick(t)
	if r.heard = 0; r.client != nil {
		r.client.Drop()
		r.client = nil
		return
	}
	r.client = m.g.Authenticated(name).Bind("only")
	r.client.Managed()
	r.client.Available()
}

func (m *model) ChangeGrant(t *rapid.T) {
	name, r := m.pick(t)
	switch rapid.SampledFrom([]string{"grant", "grant", "narrow", "revoke and grant again"}).Draw(t, "change") {
	case "grant":
		r.granted = true
		m.g.Grant(name, "subscribe t")
	case "narrow":
		r.granted = false
		m.g.Grant(name)
		r.unsubscribe()
	default:
		for _, revoked := range []bool{true, false} {
			m.g.Platform(name).Revoked = revoked
			m.g.Apply()
		}
		r.client = nil
		r.unsubscribe()
	}
}

func (m *model) Restart(*rapid.T) {
	m.g.Restart()
	m.provider = m.g.Login("provider")
	for _, r := range m.readers {
		r.client, r.heard = nil, 0
	}
}

func (m *model) Check(t *rapid.T) {
	for _, r := range m.readers {
		if r.client == nil {
			continue
		}
		events := slices.DeleteFunc(strings.Fields(r.client.Heard()), func(word string) bool { return word == "subscription:none" })
		Equal(t, strings.Join(events, " "), strings.Join(r.owed[r.heard:], " "))
		if r.heard = len(r.owed); r.granted {
			Equal(t, r.client.Items("t"), strings.Join(m.items, " "))
		}
	}
}

func TestRandomHistoriesMatchASimpleModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g := exchange(t)
		g.Topic("t", func(t *policy.Topic) { t.MaxItems = modelMaxItems })
		m := &model{g: g, provider: g.Login("provider"), readers: map[string]*reader{}}
		for _, name := range []string{"one", "two"} {
			g.Grant(name, "subscribe t")
			g.Login(name).Subscribe("t").Close()
			m.readers[name] = &reader{granted: true, subscribed: true}
		}
		t.Repeat(rapid.StateMachineActions(m))
	})
}
