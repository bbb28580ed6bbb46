package store

import (
	"context"
	"database/sql"
	"errors"
	"strings"
)

// connections is the size of the pool, of which the writer holds one.
const connections = 8

// Reader reads the store.
type Reader struct {
	backend backend
	runner  runner
}

// runner is where a Reader's queries go: to the pool, or to the writer's connection.
type runner interface {
	query(b backend, query string, args []any, scan func(*sql.Rows) error) error
}

type pool struct {
	db interface {
		QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	}
}

func (p *pool) query(b backend, query string, args []any, scan func(*sql.Rows) error) error {
	ctx, cancel := b.deadline()
	defer cancel()
	rows, err := p.db.QueryContext(ctx, b.rebind(query), args...)
	if err != nil {
		return err
	}
	return scanAll(rows, scan)
}

// errEnough, returned by a scan function, ends the query without an error.
var errEnough = errors.New("enough rows")

func scanAll(rows *sql.Rows, scan func(*sql.Rows) error) error {
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); errors.Is(err, errEnough) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return rows.Err()
}

func args(values ...any) []any { return values }

func (r Reader) each(query string, args []any, scan func(*sql.Rows) error) error {
	return r.runner.query(r.backend, query, args, scan)
}

// row scans the one row that a query may return.
func (r Reader) row(query string, args []any, into ...any) (found bool, err error) {
	err = r.each(query, args, func(rows *sql.Rows) error {
		found = true
		return rows.Scan(into...)
	})
	return found, err
}

// list collects the rows of a query. fields returns where a row's columns go.
func list[T any](r Reader, query string, args []any, fields func(*T) []any) ([]T, error) {
	var all []T
	err := r.each(query, args, func(rows *sql.Rows) error {
		var value T
		if err := rows.Scan(fields(&value)...); err != nil {
			return err
		}
		all = append(all, value)
		return nil
	})
	return all, err
}

// placeholders returns "(?,?,?)" for 3.
func placeholders(n int) string { return "(" + strings.Repeat("?,", n-1) + "?)" }

// inChunks calls run for consecutive ranges that cover n elements. Their sizes
// are powers of two, so that few distinct statements are prepared.
func inChunks(n, largest int, run func(from, to int) error) error {
	for from, size := 0, largest; from < n; from += size {
		for size > n-from {
			size /= 2
		}
		if err := run(from, from+size); err != nil {
			return err
		}
	}
	return nil
}

// insert adds rows of the given width, whose values follow each other.
func (tx *Tx) insert(into string, width int, values []any) error {
	row := placeholders(width)
	return inChunks(len(values)/width, tx.backend.rowsPerInsert(), func(from, to int) error {
		return tx.exec("INSERT INTO "+into+" VALUES "+strings.Repeat(row+",", to-from-1)+row, values[from*width:to*width]...)
	})
}

// forValues calls run with "(?,?,...)" and arguments, fixed ones first, until
// all the values are covered.
func forValues[T any](values []T, fixed []any, run func(in string, args []any) error) error {
	return inChunks(len(values), 64, func(from, to int) error {
		all := append(make([]any, 0, len(fixed)+to-from), fixed...)
		for _, v := range values[from:to] {
			all = append(all, v)
		}
		return run(placeholders(to-from), all)
	})
}
