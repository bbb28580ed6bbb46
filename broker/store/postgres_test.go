//go:build postgres

package store_test

import (
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/store"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestReplicasThatStartTogetherMigrateOnce(t *testing.T) {
	d := newDatabase(t)
	ids := make([]string, 4)
	var starting sync.WaitGroup
	for i := range ids {
		starting.Go(func() {
			s, err := d(Domain)
			if err == nil {
				ids[i], err = s.ID()
				err = errors.Join(err, s.Close())
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	starting.Wait()
	Equal(t, len(slices.Compact(ids)), 1)
}

func TestABadURIIsRefusedWithoutQuotingIt(t *testing.T) {
	for _, uri := range []string{"", " \n", "postgresql://user:s3cret@host:port/db"} {
		_, err := store.OpenPostgres(t.Context(), func() (string, error) { return uri, nil }, Domain)
		Equal(t, errors.Is(err, store.ErrUnusable), true)
		Lacks(t, err.Error(), "s3cret")
	}
}

func TestAURIAsPeopleSaveItOpensTheStore(t *testing.T) {
	uri := "\uFEFF" + NewSchema(t).String() + "\r\n"
	s, err := store.OpenPostgres(t.Context(), func() (string, error) { return uri, nil }, Domain)
	Must(t, err)
	Must(t, s.Close())
}
