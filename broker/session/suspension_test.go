package session

import (
	"errors"
	"io"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// A lease lapses a moment before its streams are ended.
func TestASuspendedBrokerTakesNoEventFromAStreamThatIsStillOpen(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := store.OpenSQLite(t.Context(), t.TempDir(), "grid.example")
	must(err)
	defer db.Close()
	log := audit.New(io.Discard)
	defer log.Close()
	service, err := topics.New(db, log, func(*policy.Rules) {})
	must(err)
	defer service.Close()
	must(service.Apply(&policy.Policy{Revision: 1, Domain: "grid.example", Store: "another", Limits: policy.DefaultLimits(), Labels: label.TLP()}))

	event, err := wire.Parse([]byte("<message xmlns='jabber:server' from='broker.peer.example' to='broker.grid.example'><event xmlns='" + wire.NSPubSubEvent + "'/></message>"))
	must(err)
	in := &incoming{server: &Server{topics: service}, name: "broker.peer.example"}
	if err := in.handle(event); !errors.Is(err, errSuspended) {
		t.Fatalf("the event ended in %v", err)
	}
}
