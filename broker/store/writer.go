package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"slices"
	"sync"
)

// Bounds on the writer's queue, and on one transaction.
const (
	queueLength   = 4096
	batchJobs     = 1024
	batchBytes    = 16 << 20
	maxStatements = 512
)

// job is either an append or a change.
type job struct {
	append *Append
	change func(*Tx) error
	// alone gives a change a transaction of its own, with no deadline.
	alone bool
	done  func(error)
	err   error
}

// appended is a run of events in one topic.
type appended struct {
	topic      int64
	events     []*Event
	lastChange int64
}

type committed struct {
	jobs     []*job
	appended []appended
}

// writer owns the connection that all writes use. A second goroutine reports
// each commit, so that the next transaction need not wait for that.
type writer struct {
	store   *Store
	queue   chan *job
	reports chan committed
	running sync.WaitGroup

	conn       *sql.Conn
	statements map[string]*sql.Stmt
}

func startWriter(s *Store) *writer {
	w := &writer{store: s, queue: make(chan *job, queueLength), reports: make(chan committed, 1)}
	w.running.Go(w.write)
	w.running.Go(w.report)
	return w
}

func (w *writer) stop() {
	close(w.queue)
	w.running.Wait()
}

func (w *writer) write() {
	defer close(w.reports)
	defer w.disconnect()
	for first := range w.queue {
		for jobs := w.gather(first); len(jobs) > 0; {
			n := slices.IndexFunc(jobs, func(j *job) bool { return j.alone })
			if n < 0 {
				n = len(jobs)
			}
			n = max(n, 1)
			w.run(jobs[:n])
			jobs = jobs[n:]
		}
	}
}

func (w *writer) run(jobs []*job) {
	appended, err := w.commit(jobs)
	if err != nil {
		w.disconnect() // which rolls back, whatever state the connection is in
		for _, j := range jobs {
			j.err = err
		}
	}
	w.reports <- committed{jobs, appended}
}

// gather takes what has queued, without waiting for more.
func (w *writer) gather(first *job) []*job {
	jobs, size := []*job{first}, 0
	for len(w.queue) > 0 && len(jobs) < batchJobs && size < batchBytes {
		j := <-w.queue
		if jobs = append(jobs, j); j.append != nil {
			for _, e := range j.append.Events {
				size += e.Size()
			}
		}
	}
	return jobs
}

func (w *writer) report() {
	for c := range w.reports {
		for _, a := range c.appended {
			if w.store.OnAppend != nil {
				w.store.OnAppend(a.topic, a.events, a.lastChange)
			}
		}
		for _, j := range c.jobs {
			j.done(j.err)
		}
	}
}

func (w *writer) commit(jobs []*job) ([]appended, error) {
	b := w.store.backend
	ctx, cancel := b.deadline()
	defer cancel()
	if jobs[0].alone {
		ctx = b.lifetime()
	}
	isChange := func(j *job) bool { return j.change != nil }
	tx, err := w.begin(ctx, slices.ContainsFunc(jobs, isChange))
	if err != nil {
		return nil, err
	}
	for len(jobs) > 0 {
		var err error
		n := slices.IndexFunc(jobs, isChange)
		switch {
		case jobs[0].alone:
			n, err = 1, jobs[0].change(tx)
		case n == 0:
			n, err = 1, tx.try(jobs[0])
		case n < 0:
			n = len(jobs)
			fallthrough
		default:
			err = tx.appendAll(jobs[:n])
		}
		if err != nil {
			return nil, err
		}
		jobs = jobs[n:]
	}
	if err := b.commit(tx); err != nil {
		return nil, err
	}
	return tx.appended, nil
}

// begin takes a new connection if the old one has died while it was idle.
func (w *writer) begin(ctx context.Context, exclusive bool) (*Tx, error) {
	tx := &Tx{ctx: ctx, writer: w}
	tx.Reader = Reader{backend: w.store.backend, runner: tx}
	if w.conn != nil && len(w.statements) <= maxStatements && tx.backend.begin(tx, exclusive) == nil {
		return tx, nil
	}
	w.disconnect()
	conn, err := w.store.db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	w.conn, w.statements = conn, map[string]*sql.Stmt{}
	return tx, tx.backend.begin(tx, exclusive)
}

func (w *writer) disconnect() {
	if w.conn == nil {
		return
	}
	for _, statement := range w.statements {
		_ = statement.Close()
	}
	_ = w.conn.Raw(func(any) error { return driver.ErrBadConn }) // closes it for good
	w.conn, w.statements = nil, nil
}

// Tx is a write transaction. Its Reader methods see its own writes.
type Tx struct {
	Reader
	ctx      context.Context
	writer   *writer
	appended []appended
	// These say what other replicas should be woken for.
	changed, storedPolicy, relayed bool
}

// try runs one change, and undoes only that one if it fails.
func (tx *Tx) try(j *job) error {
	if err := tx.exec("SAVEPOINT job"); err != nil {
		return err
	}
	before := len(tx.appended)
	if j.err = j.change(tx); j.err != nil {
		tx.appended = tx.appended[:before]
		if tx.exec("ROLLBACK TO job") != nil {
			return j.err // it took the whole transaction with it
		}
	}
	return tx.exec("RELEASE job")
}

func (tx *Tx) prepare(query string) (*sql.Stmt, error) {
	w := tx.writer
	if statement := w.statements[query]; statement != nil {
		return statement, nil
	}
	statement, err := w.conn.PrepareContext(tx.ctx, tx.backend.rebind(query))
	if err == nil {
		w.statements[query] = statement
	}
	return statement, err
}

func (tx *Tx) query(_ backend, query string, args []any, scan func(*sql.Rows) error) error {
	statement, err := tx.prepare(query) //nolint:sqlclosecheck // disconnect closes it
	if err != nil {
		return err
	}
	rows, err := statement.QueryContext(tx.ctx, args...)
	if err != nil {
		return err
	}
	return scanAll(rows, scan)
}

// affect runs a statement and returns how many rows it changed.
func (tx *Tx) affect(query string, args ...any) (int64, error) {
	statement, err := tx.prepare(query) //nolint:sqlclosecheck // disconnect closes it
	if err != nil {
		return 0, err
	}
	result, err := statement.ExecContext(tx.ctx, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (tx *Tx) exec(query string, args ...any) error {
	_, err := tx.affect(query, args...)
	return err
}
