// Package store keeps topics, their logs and their subscriptions in a database.
//
// All writes go through one writer, which commits whatever has queued in one
// transaction and reports success only once that is on disk.
package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync"

	"github.com/pressly/goose/v3"
)

//go:embed migrations
var migrations embed.FS

// Errors that callers act on. Any other means that the database failed, and
// that trying again later may work.
var (
	ErrNoTopic   = errors.New("the topic does not exist")
	ErrDuplicate = errors.New("the event is stored already")
	ErrNoItem    = errors.New("the item does not exist")
	ErrUnusable  = errors.New("cannot use the store")
	ErrClosed    = errors.New("the store is closed")
)

// Store is an open database. Its Reader methods see what has been committed.
type Store struct {
	Reader

	// OnAppend, if set before the first write, is given each topic's newly
	// committed events, in order, with the seq of the last Change before them. It must
	// not wait for a write.
	OnAppend func(topic int64, events []*Event, lastChange int64)

	db      *sql.DB
	backend backend
	writer  *writer

	mu     sync.RWMutex // held for reading while a job is queued
	closed bool
}

// backend is what differs between databases.
type backend interface {
	// rebind turns the ? placeholders of a query into the database's own.
	rebind(query string) string
	// rowsPerInsert is how many rows one INSERT does best with.
	rowsPerInsert() int
	// lifetime ends when work on the database is to be given up, and deadline also
	// bounds one transaction or read.
	lifetime() context.Context
	deadline() (context.Context, context.CancelFunc)
	// begin starts a write transaction. Unless it is exclusive it only appends,
	// and may run beside others that do.
	begin(tx *Tx, exclusive bool) error
	// commit ends a write transaction.
	commit(tx *Tx) error
	// rowLock is the suffix of a SELECT that orders the appends to one topic.
	rowLock() string
	// usingIndex follows a table name where the planner could miss the index.
	usingIndex(name string) string
	// patience is a statement that lets a transaction wait for a slow client.
	patience() string
	// reclaim returns free space to the file system.
	reclaim(tx *Tx) error
	// markPolicy records whether the stored Policy is the last one enforced, and
	// policyCurrent reads that back.
	markPolicy(current bool) error
	policyCurrent() bool
	close() error
}

// open migrates the database and checks that it belongs to owner.
func open(ctx context.Context, db *sql.DB, b backend, dialect goose.Dialect, owner string, options ...goose.ProviderOption) (*Store, error) {
	s := &Store{Reader: Reader{backend: b, runner: &pool{db: db}}, db: db, backend: b}
	s.writer = startWriter(s)
	err := migrate(ctx, db, dialect, options)
	if err == nil {
		err = s.claim(owner)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func migrate(ctx context.Context, db *sql.DB, dialect goose.Dialect, options []goose.ProviderOption) error {
	folder := "migrations/postgres"
	if dialect == goose.DialectSQLite3 {
		folder = "migrations/sqlite"
	}
	files, err := fs.Sub(migrations, folder)
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(dialect, db, files, append(options, goose.WithTableName("xmppgrid_migrations"))...)
	if err != nil {
		return err
	}
	if _, err := provider.Up(ctx); err != nil {
		return fmt.Errorf("migrating the store: %w", err)
	}
	stored, known, err := provider.GetVersions(ctx)
	if err == nil && stored > known {
		err = fmt.Errorf("%w: the store has schema version %d, from a newer release, and this one knows up to %d; run the newer release", ErrUnusable, stored, known)
	}
	return err
}

func (s *Store) claim(owner string) error {
	stored, err := s.SettingOr("owner", func() ([]byte, error) { return []byte(owner), nil })
	if err != nil {
		return err
	} else if string(stored) != owner {
		return fmt.Errorf("%w: the store belongs to the grid %q, not to %q; give each Grid a store of its own", ErrUnusable, stored, owner)
	}
	_, err = s.SettingOr("id", func() ([]byte, error) { return []byte(strings.ToLower(rand.Text()[:12])), nil })
	return err
}

// Close commits what is queued and closes the database.
func (s *Store) Close() error {
	s.mu.Lock()
	closed := s.closed
	s.closed = true
	s.mu.Unlock()
	if closed {
		return ErrClosed
	}
	s.writer.stop()
	return errors.Join(s.db.Close(), s.backend.close())
}

// View runs read on one consistent snapshot.
func (s *Store) View(read func(Reader) error) error {
	ctx, cancel := s.backend.deadline()
	defer cancel()
	tx, err := s.db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // it wrote nothing
	return read(Reader{backend: s.backend, runner: &pool{db: tx}})
}

// Update runs change in a transaction that no other write overlaps, and returns
// once that is on disk. If change fails, nothing that it wrote is kept. change
// runs on the writer, so it must not call the Store.
func (s *Store) Update(change func(*Tx) error) error { return s.await(&job{change: change}) }

// UpdateAll is Update for a change that rewrites the whole store. It needs no
// savepoint, for which SQLite would keep every page it touches in memory.
func (s *Store) UpdateAll(change func(*Tx) error) error {
	return s.await(&job{change: change, alone: true})
}

func (s *Store) await(j *job) error {
	done := make(chan error, 1)
	j.done = func(err error) { done <- err }
	s.enqueue(j)
	return <-done
}

// Append queues events for a topic's log and calls done, on another goroutine,
// when they are on disk or have failed. It blocks while the queue is full. done
// must not wait for the store.
func (s *Store) Append(a *Append, done func(error)) { s.enqueue(&job{append: a, done: done}) }

func (s *Store) enqueue(j *job) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		j.done(ErrClosed)
		return
	}
	s.writer.queue <- j
}
