package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/store"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestAStoreFromANewerReleaseIsRefused(t *testing.T) {
	d := newDatabase(t)
	s := d.open(t)
	Must(t, s.Exec("INSERT INTO xmppgrid_migrations (version_id, is_applied) VALUES (99, true)"))
	Must(t, s.Close())
	_, err := d(Domain)
	Equal(t, errors.Is(err, store.ErrUnusable), true)
	Contains(t, err.Error(), "schema version 99, from a newer release")
}

func TestAStoreUnderSteadyLoadStopsGrowing(t *testing.T) {
	s := newDatabase(t).open(t)
	topic := newTopic(t, s, "t")
	Must(t, s.Update(func(tx *store.Tx) error {
		return tx.SaveSubscription(store.Subscription{Topic: topic, Address: "absent", Platform: "absent"})
	}))
	sizeAfterRound := func(round int) int64 {
		var appends []*store.Append
		for n := range 1000 {
			a := publication(topic, fmt.Sprint(round, "-", n), 1, 100)
			a.Once, a.Events[0].Payload = []byte(a.Events[0].Item), bytes.Repeat([]byte("x"), 1000)
			appends = append(appends, a)
		}
		Must(t, appendAll(s, appends...))
		_, _, err := s.Sweep(store.Sweep{Topic: topic, Expiry: math.MaxInt64, Hold: math.MaxInt64})
		Must(t, errors.Join(err, s.Tidy()))
		measure := "SELECT page_count FROM pragma_page_count"
		if OnPostgres() { // which reuses the room of deleted rows once it has vacuumed
			measure = "SELECT (SELECT count(*) FROM events) + (SELECT count(*) FROM items) + (SELECT count(*) FROM seen)"
		}
		size, err := s.Number(measure)
		Must(t, err)
		return size
	}
	var sizes []int64
	for round := range 8 {
		sizes = append(sizes, sizeAfterRound(round))
	}
	if sizes[7] > sizes[2]+sizes[2]/20 {
		t.Fatalf("the store keeps growing: %v", sizes)
	}
}
