package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
)

const (
	connectTimeout = 3 * time.Second
	// workTimeout has room for erasing a large topic. A database that has gone is
	// noticed much sooner, by the lease, which interrupts all work.
	workTimeout = 5 * time.Minute
)

// OpenPostgres opens the store in a PostgreSQL database, or makes it. uri is asked
// again for each connection, so that a new password is picked up. owner names the
// Grid, and a database takes only one.
func OpenPostgres(ctx context.Context, uri func() (string, error), owner string) (*Store, error) {
	b := &postgres{uri: uri, replica: rand.Text()}
	b.epoch, b.endEpoch = context.WithCancel(context.Background())
	var err error
	if b.config, err = b.readURI(); err != nil {
		return nil, err
	}
	db := stdlib.OpenDB(*b.config, stdlib.OptionBeforeConnect(b.renewLogin), stdlib.OptionAfterConnect(b.setUp))
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	locker, err := lock.NewPostgresSessionLocker(lock.WithLockTimeout(1, 300))
	if err != nil {
		return nil, err
	}
	return open(ctx, db, b, goose.DialectPostgres, owner, goose.WithSessionLocker(locker))
}

type postgres struct {
	uri    func() (string, error)
	config *pgx.ConnConfig
	// replica tells this process from the others that use the database.
	replica string

	mu       sync.Mutex
	epoch    context.Context
	endEpoch context.CancelFunc
}

func (b *postgres) readURI() (*pgx.ConnConfig, error) {
	uri, err := b.uri()
	if err != nil {
		return nil, err
	}
	config, err := pgx.ParseConfig(strings.Trim(uri, " \t\r\n\uFEFF"))
	if err != nil || strings.TrimSpace(uri) == "" {
		// The library's error could quote the password.
		return nil, fmt.Errorf("%w: the PostgreSQL URI must look like postgresql://user:password@host:5432/database, and any file it names must exist", ErrUnusable)
	}
	config.ConnectTimeout, config.RuntimeParams["application_name"] = connectTimeout, "xmppgrid "+b.replica
	return config, nil
}

// renewLogin takes nothing but the login from a URI that has changed: a running
// broker must not wander to another database.
func (b *postgres) renewLogin(_ context.Context, config *pgx.ConnConfig) error {
	if now, err := b.readURI(); err == nil && now.Host == config.Host && now.Database == config.Database {
		config.User, config.Password = now.User, now.Password
	}
	return nil
}

// setUp makes sure that a commit waits for the disk, and that a replica which
// freezes inside a transaction does not keep its locks. Every query here is meant
// for an index, however small its table was when it was first planned.
func (*postgres) setUp(ctx context.Context, conn *pgx.Conn) error {
	_, err := conn.Exec(ctx, `SET idle_in_transaction_session_timeout = '4s'; SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
		SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`)
	return err
}

func (*postgres) rebind(query string) string {
	var b strings.Builder
	for i, part := range strings.Split(query, "?") {
		if i > 0 {
			b.WriteString("$" + strconv.Itoa(i))
		}
		b.WriteString(part)
	}
	return b.String()
}

func (b *postgres) lifetime() context.Context {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.epoch
}

func (b *postgres) deadline() (context.Context, context.CancelFunc) {
	return context.WithTimeout(b.lifetime(), workTimeout)
}

func (b *postgres) interrupt() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.endEpoch()
	b.epoch, b.endEpoch = context.WithCancel(context.Background())
}

// storeKey tells this store from one in another schema, for locks and notifications.
const storeKey = "'topics'::regclass::oid::bigint"

// begin lets appends run side by side, ordered by their topics' rows, and runs
// every other change alone.
func (*postgres) begin(tx *Tx, exclusive bool) error {
	function := map[bool]string{true: "pg_advisory_xact_lock", false: "pg_advisory_xact_lock_shared"}[exclusive]
	_, err := tx.writer.conn.ExecContext(tx.ctx, "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT "+function+"("+storeKey+")")
	return err
}

// maxAnnounced keeps a notification within its limit of 8,000 bytes.
const maxAnnounced = 300

// commit wakes the other replicas, and says which topics to look at.
func (b *postgres) commit(tx *Tx) error {
	if !tx.changed && !tx.storedPolicy && !tx.relayed && len(tx.appended) == 0 {
		return tx.exec("COMMIT")
	}
	words := []string{b.replica}
	for word, said := range map[string]bool{"policy": tx.storedPolicy, "relayed": tx.relayed} {
		if said {
			words = append(words, word)
		}
	}
	for _, a := range tx.appended[:min(len(tx.appended), maxAnnounced)] {
		words = append(words, strconv.FormatInt(a.topic, 10))
	}
	// The words are letters and digits of our own making.
	_, err := tx.writer.conn.ExecContext(tx.ctx, fmt.Sprintf("SELECT pg_notify('xmppgrid_' || %s, '%s'); COMMIT", storeKey, strings.Join(words, " ")))
	return err
}

func (*postgres) rowsPerInsert() int       { return 128 }
func (*postgres) rowLock() string          { return " FOR UPDATE" }
func (*postgres) usingIndex(string) string { return "" }
func (*postgres) patience() string         { return "SET LOCAL idle_in_transaction_session_timeout = '2min'" }
func (*postgres) reclaim(*Tx) error        { return nil } // autovacuum does
func (*postgres) policyCurrent() bool      { return true }

// markPolicy cannot: a Policy is confirmed only once all replicas can read it.
func (*postgres) markPolicy(bool) error { return errors.ErrUnsupported }

func (b *postgres) close() error {
	b.interrupt()
	return nil
}
