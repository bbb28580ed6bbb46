package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"github.com/pressly/goose/v3"
	_ "modernc.org/sqlite" // the driver
)

// OpenSQLite opens the store in the given folder, or makes it. Only one process
// can have it open.
func OpenSQLite(ctx context.Context, dir, domain string) (*Store, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	b := &sqlite{dir: dir, lock: flock.New(filepath.Join(dir, "lock"))}
	if locked, err := b.lock.TryLock(); err != nil {
		return nil, err
	} else if !locked {
		return nil, fmt.Errorf("the store in %s is in use by another broker", dir)
	}
	dsn := func(pragmas ...string) string {
		file := url.URL{Scheme: "file", OmitHost: true, Path: filepath.ToSlash(filepath.Join(dir, "grid.db")), RawQuery: url.Values{"_pragma": append(pragmas,
			"busy_timeout(10000)", "journal_mode(WAL)", "synchronous(FULL)", "fullfsync(ON)",
			"wal_autocheckpoint(4000)", "journal_size_limit(33554432)", "temp_store(MEMORY)",
		)}.Encode()}
		return file.String()
	}
	db, err := sql.Open("sqlite", dsn())
	if err == nil {
		// Setting this is a write, so the other connections must do without it.
		b.anchor, err = sql.Open("sqlite", dsn("auto_vacuum(INCREMENTAL)"))
	}
	if err == nil {
		_, err = b.anchor.ExecContext(ctx, "SELECT count(*) FROM sqlite_schema")
	}
	if err != nil {
		return nil, errors.Join(err, b.close())
	}
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	return open(ctx, db, b, goose.DialectSQLite3, domain)
}

type sqlite struct {
	dir  string
	lock *flock.Flock
	// anchor keeps one connection open. After the last has closed, SQLite has to
	// write before it can read again, and on a full disk it could not.
	anchor *sql.DB
}

func (*sqlite) rebind(query string) string { return query }

// The driver's cost of binding grows with the square of the parameters.
func (*sqlite) rowsPerInsert() int { return 8 }

func (*sqlite) lifetime() context.Context { return context.Background() }

// A local file does not hang, and a deadline costs the driver a goroutine per statement.
func (*sqlite) deadline() (context.Context, context.CancelFunc) {
	return context.Background(), func() {}
}

func (*sqlite) begin(tx *Tx, _ bool) error { return tx.exec("BEGIN IMMEDIATE") }
func (*sqlite) commit(tx *Tx) error        { return tx.exec("COMMIT") }
func (*sqlite) patience() string           { return "SELECT 1" }
func (*sqlite) rowLock() string            { return "" }

func (b *sqlite) close() (err error) {
	if b.anchor != nil {
		err = b.anchor.Close()
	}
	return errors.Join(err, b.lock.Close())
}

// Without statistics, SQLite may prefer to scan a range of the primary key.
func (*sqlite) usingIndex(name string) string { return " INDEXED BY " + name }

func (*sqlite) reclaim(tx *Tx) error {
	const keep, step = 8192, 2048 // pages; a busy store would only take them back
	var free int
	if _, err := tx.row("PRAGMA freelist_count", nil, &free); err != nil || free < keep+step {
		return err
	}
	return tx.each(fmt.Sprintf("PRAGMA incremental_vacuum(%d)", step), nil, func(*sql.Rows) error { return nil })
}

// markPolicy uses the presence of an empty file, because removing one works on a
// full disk.
func (b *sqlite) markPolicy(current bool) error {
	if current {
		return os.WriteFile(b.marker(), nil, 0o600)
	}
	if err := os.Remove(b.marker()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	dir, err := os.Open(b.dir)
	if err != nil {
		return err
	}
	_ = dir.Sync() // not every system can sync a folder
	return dir.Close()
}

func (b *sqlite) policyCurrent() bool {
	_, err := os.Stat(b.marker())
	return err == nil
}

func (b *sqlite) marker() string { return filepath.Join(b.dir, "policy-is-current") }
