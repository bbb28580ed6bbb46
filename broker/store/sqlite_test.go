package store

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSQLiteSyncsEachCommitAndHasOneUser(t *testing.T) {
	dir := t.TempDir()
	s, err := OpenSQLite(t.Context(), dir, "grid.example")
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	const full = 2
	var synchronous int
	err = s.Update(func(tx *Tx) error {
		_, err := tx.row("PRAGMA synchronous", nil, &synchronous)
		return err
	})
	if err != nil || synchronous != full {
		t.Fatalf("synchronous is %d: %v", synchronous, err)
	}
	if _, err := OpenSQLite(t.Context(), dir, "grid.example"); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Fatalf("a second open gave %v", err)
	}
}

func TestReadingAfterFailedWritesNeedsNoWrite(t *testing.T) {
	dir := t.TempDir()
	s, err := OpenSQLite(t.Context(), dir, "grid.example")
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	size := func(name string) int64 {
		info, err := os.Stat(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return info.Size()
	}
	before := size("grid.db-wal")
	for range 10 { // each fails the whole transaction, as a full disk does
		if s.Exec("ROLLBACK") == nil {
			t.Fatal("the write did not fail")
		}
	}
	const incremental = 2
	size("grid.db-shm")
	if vacuum, err := s.Number("PRAGMA auto_vacuum"); err != nil || vacuum != incremental || size("grid.db-wal") != before {
		t.Fatalf("auto_vacuum is %d, and the log went from %d to %d bytes: %v", vacuum, before, size("grid.db-wal"), err)
	}
}
