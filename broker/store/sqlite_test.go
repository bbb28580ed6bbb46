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

func TestFailedWritesDoNotCloseTheFilesThatReadingNeeds(t *testing.T) {
	dir := t.TempDir()
	s, err := OpenSQLite(t.Context(), dir, "grid.example")
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for range 10 { // each fails the whole transaction, as a full disk does
		if s.Exec("ROLLBACK") == nil {
			t.Fatal("the write did not fail")
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "grid.db-shm")); err != nil {
		t.Fatal(err)
	}
}
