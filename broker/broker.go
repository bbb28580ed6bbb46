// Package broker wires the parts of the broker into a server.
package broker

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/replica"
	"github.com/xmppgrid/xmppgrid/broker/secevent"
	"github.com/xmppgrid/xmppgrid/broker/session"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
)

// Config is what a broker needs apart from its Policy. Durations and counts that
// are zero take their defaults, and listeners that are nil are not served.
type Config struct {
	// Domain and Grid must match those of every Policy.
	Domain, Grid string
	// DataDir holds the SQLite store.
	DataDir string
	// Postgres, if set, returns the URI of a database to use instead. Name then
	// tells the Grid from another of the same domain, as a database takes only one.
	Postgres func() (string, error)
	Name     string
	// Certificate returns the broker's current certificate, with its Leaf set.
	Certificate func() (*tls.Certificate, error)
	// AdminKey returns the pin of the one key that may use the admin API.
	AdminKey func() (string, error)
	// Audit receives the audit log.
	Audit io.Writer

	// The broker closes the listeners when it stops.
	Clients                     []net.Listener
	Peers, HTTPS, Admin, Health net.Listener
	// Activity must be on loopback.
	Activity net.Listener

	// PolicyWait is how long to wait for a fresh Policy before serving the stored one.
	PolicyWait    time.Duration
	LoginTimeout  time.Duration
	ResumeTimeout time.Duration
	MaxLoggingIn  int
	// Resolver finds peers. If it is nil, the system's does.
	Resolver *net.Resolver
}

// Broker is a running broker.
type Broker struct {
	config   Config
	store    *store.Store
	audit    *audit.Log
	topics   *topics.Service
	sessions *session.Server
	tokens   *secevent.Service
	// These two are nil unless the store is shared.
	replicas *store.Replicas
	replica  *replica.Replica

	// open is set while platforms are served.
	open     atomic.Bool
	opening  sync.Once
	fallback *time.Timer
	httpMu   sync.Mutex
	http     []*http.Server
	serving  sync.WaitGroup
}

// Start opens the store and serves the admin API and the health endpoints.
// Platforms are served from the moment a Policy is in force.
func Start(ctx context.Context, config Config) (*Broker, error) {
	if domain, err := policy.ParseJID(config.Domain); err == nil {
		config.Domain = domain.String()
	}
	b := &Broker{config: config}
	var err error
	if b.store, err = openStore(ctx, config); err != nil {
		b.closeListeners()
		return nil, err
	}
	b.audit, b.replicas = audit.New(config.Audit), b.store.Replicas()
	metrics := b.metrics()
	if b.topics, err = topics.New(b.store, b.audit, b.enforce); err != nil {
		b.closeListeners()
		b.audit.Close()
		return nil, errors.Join(err, b.store.Close())
	}
	b.sessions = session.NewServer(b.topics, session.Options{
		TLS:           b.platformTLS("xmpp-client", "xmpp-server"),
		Resolver:      config.Resolver,
		Replicas:      b.replicas,
		LoginTimeout:  b.loginTimeout(),
		ResumeTimeout: cmp.Or(config.ResumeTimeout, 2*time.Minute),
		MaxLoggingIn:  cmp.Or(config.MaxLoggingIn, 2048),
	})
	b.tokens = secevent.New(b.topics, b.store)
	if b.replicas != nil {
		b.replica = replica.Start(replica.Config{
			Grid: config.Grid, Store: b.store, Replicas: b.replicas, Topics: b.topics, Apply: b.follow, Relayed: b.sessions.Relayed,
		})
	}
	b.fallback = time.AfterFunc(cmp.Or(config.PolicyWait, 30*time.Second), b.applyStored)
	b.serveHTTP(config.Admin, admin.Handler(b, config.AdminKey), admin.ServerTLS(b.certificate, config.AdminKey))
	b.serveHTTP(config.Activity, admin.ActivityHandler(b.Activity), nil)
	b.serveHTTP(config.Health, b.health(metrics), nil)
	return b, nil
}

// databasePatience is how long a starting broker waits for its database. After
// that it ends, so that the reason shows in the pod's status.
const databasePatience = 30 * time.Second

func openStore(ctx context.Context, config Config) (*store.Store, error) {
	if config.Postgres == nil {
		return store.OpenSQLite(ctx, config.DataDir, config.Domain)
	}
	for started := time.Now(); ; time.Sleep(250 * time.Millisecond) {
		db, err := store.OpenPostgres(ctx, config.Postgres, strings.TrimSpace(config.Name+" "+config.Domain))
		if err == nil || errors.Is(err, store.ErrUnusable) || ctx.Err() != nil || time.Since(started) > databasePatience {
			return db, err
		}
	}
}

func (b *Broker) certificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return b.config.Certificate()
}

// platformTLS asks for a client certificate, and leaves checking it to the Policy.
func (b *Broker) platformTLS(protocols ...string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, GetCertificate: b.certificate, ClientAuth: tls.RequestClientCert,
		NextProtos: protocols, SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		CipherSuites: []uint16{ // for TLS 1.2, only those with forward secrecy and AEAD
			tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
			tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
			tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
		},
	}
}

func (b *Broker) enforce(rules *policy.Rules) {
	b.sessions.Enforce(rules)
	b.tokens.Enforce(rules)
}

// applyStored keeps the grid running while the operator is down.
func (b *Broker) applyStored() {
	if b.topics.Rules() != nil {
		return
	}
	p, err := b.store.Policy()
	if err == nil && (p == nil || p.Grid != b.config.Grid) {
		slog.Warn("no policy for this Grid is stored; waiting for the operator")
		return
	}
	if err == nil {
		slog.Warn("no policy has come from the operator; serving the stored one", "revision", p.Revision)
		_, err = b.Apply(context.Background(), p)
	}
	if err != nil && !errors.Is(err, admin.ErrStale) {
		slog.Error("cannot serve the stored policy", "error", err)
	}
}

func (b *Broker) openToPlatforms() {
	b.opening.Do(func() {
		for _, listener := range b.config.Clients {
			b.serving.Go(func() { b.sessions.ServeClients(listener) })
		}
		if b.config.Peers != nil {
			b.serving.Go(func() { b.sessions.ServePeers(b.config.Peers) })
		}
		b.serveHTTP(limited(b.config.HTTPS), b.tokens.Handler(), b.platformTLS("h2", "http/1.1"))
		b.open.Store(true)
	})
}

func (b *Broker) closeListeners() {
	for _, listener := range append([]net.Listener{b.config.Peers, b.config.HTTPS, b.config.Admin, b.config.Health, b.config.Activity}, b.config.Clients...) {
		if listener != nil {
			_ = listener.Close() // its server may have closed it
		}
	}
}

// Close stops the broker. What it has received is answered, clients are told to
// reconnect, and the cursors are saved.
func (b *Broker) Close() error {
	b.fallback.Stop()
	b.opening.Do(func() {})
	b.open.Store(false)
	b.stopHTTP()
	b.closeListeners()
	b.serving.Wait()
	b.sessions.Shutdown()
	b.tokens.Close()
	err := b.topics.Close()
	if b.replica != nil {
		b.replica.Close()
	}
	err = errors.Join(err, b.store.Close())
	b.audit.Close()
	return err
}
