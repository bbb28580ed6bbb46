package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/backup"
)

// Dump writes one consistent snapshot of the store, while it stays in use. The
// Policy is left out, so that no restore can bring an old one back.
func (s *Store) Dump(ctx context.Context, out io.Writer, domain string) error {
	tx, err := s.db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // it wrote nothing
	if _, err := tx.ExecContext(ctx, s.backend.patience()); err != nil {
		return err
	}
	w, err := backup.NewWriter(out, domain)
	if err != nil {
		return err
	}
	for _, table := range backup.Tables {
		query := "SELECT " + strings.Join(table.Names(), ", ") + " FROM " + table.Name //nolint:gosec // the names are constants
		if table.Name == "settings" {
			query += " WHERE name NOT IN ('policy', 'revision', 'owner', 'id')"
		}
		rows, err := tx.QueryContext(ctx, query)
		if err != nil {
			return err
		}
		row := table.NewRow()
		err = scanAll(rows, func(rows *sql.Rows) error {
			if err := rows.Scan(row...); err != nil {
				return err
			}
			return w.Write(table, row)
		})
		if err != nil {
			return err
		}
	}
	return w.Close()
}

// Load replaces all topics with those of a backup. They get new IDs, so that
// nothing which still refers to an old topic can touch one. keepSetting says
// which of the backup's settings to take.
func (tx *Tx) Load(in *backup.Reader, keepSetting func(name string, value []byte) bool) error {
	if err := tx.exec(tx.backend.patience()); err != nil {
		return err
	}
	offset, err := tx.LastChange()
	for _, table := range []string{"topics", "events", "items", "item_counts", "subscriptions", "affiliations", "seen", "chains"} {
		if err == nil {
			err = tx.exec("DELETE FROM " + table)
		}
	}
	if err == nil {
		err = tx.loadRows(in, offset, keepSetting)
	}
	if err != nil {
		return err
	}
	if err := tx.exec("INSERT INTO item_counts (topic, label, n) SELECT topic, label, count(*) FROM items GROUP BY topic, label"); err != nil {
		return err
	}
	// The gap before this change makes every cache load all again.
	tx.changed = true
	return tx.exec("INSERT INTO changes (seq, topic, platform) SELECT coalesce(max(id), ?) + 2, 0, '' FROM topics", offset)
}

func (tx *Tx) loadRows(in *backup.Reader, offset int64, keepSetting func(string, []byte) bool) error {
	const batchRows, batchBytes = 512, 8 << 20
	var current *backup.Table
	var values []any
	size := 0
	flush := func() (err error) {
		if len(values) > 0 {
			err = tx.insert(fmt.Sprintf("%s (%s)", current.Name, strings.Join(current.Names(), ", ")), len(current.Columns), values)
		}
		values, size = values[:0], 0
		return err
	}
	for {
		table, row, err := in.Next()
		if errors.Is(err, io.EOF) {
			return flush()
		} else if err != nil {
			return err
		}
		if table != current || len(values) >= batchRows*len(row) || size > batchBytes {
			if err := flush(); err != nil {
				return err
			}
		}
		current, size = table, size+in.RowSize()
		if topic, ofTopic := row[0].(int64); ofTopic {
			row[0] = topic + offset
			values = append(values, row...)
			continue
		}
		name, _ := row[0].(string)
		if value, _ := row[1].([]byte); keepSetting(name, value) {
			if err := tx.SetSetting(name, value); err != nil {
				return err
			}
		}
	}
}

// HoldsEvents reports whether anything has ever been logged.
func (r Reader) HoldsEvents() (bool, error) {
	return r.row("SELECT id FROM topics WHERE head > 0 LIMIT 1", nil, new(int64))
}
