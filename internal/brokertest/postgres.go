package brokertest

import (
	"context"
	"net/url"
	"os"

	"github.com/xmppgrid/xmppgrid/internal/postgrestest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// OnPostgres reports whether the tests have been given a PostgreSQL to keep their stores in.
func OnPostgres() bool { return os.Getenv(postgrestest.Variable) != "" }

// NewSchema returns the URI of an empty store in that PostgreSQL.
func NewSchema(t T) *url.URL {
	t.Helper()
	if !OnPostgres() {
		t.Fatalf("$%s is not set; run `make test-postgres`", postgrestest.Variable)
	}
	uri, err := postgrestest.NewSchema(context.Background(), os.Getenv(postgrestest.Variable))
	Must(t, err)
	return uri
}

// OnSQLite is an option for a test that is about SQLite, whatever the others run on.
func OnSQLite(g *Grid) { g.Config.Postgres = nil }

// Replica starts another broker on the Grid's store, which it reaches through a
// Proxy. It is given no Policy, and shares the Grid's keys.
func (g *Grid) Replica() (*Grid, *Proxy) {
	g.Helper()
	direct, err := g.Config.Postgres()
	Must(g, err)
	uri, err := url.Parse(direct)
	Must(g, err)
	database := NewProxy(g, uri.Host)
	uri.Host = database.Address
	r := &Grid{
		T: g.T, Config: g.Config, Policy: g.Policy, CA: g.CA, Server: g.Server, Keys: g.Keys,
		Address: process.FreeAddress(), PeerAddress: process.FreeAddress(), HTTPSAddress: process.FreeAddress(),
	}
	r.Config.Audit, r.Config.Postgres = &r.audit, func() (string, error) { return uri.String(), nil }
	g.Cleanup(func() {
		database.Restore()
		r.Stop()
	})
	r.Start()
	r.AwaitServing()
	return r, database
}
