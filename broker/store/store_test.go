package store_test

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// database opens one database again and again.
type database func(domain string) (*store.Store, error)

func newDatabase(t *testing.T) database {
	if OnPostgres() {
		uri := NewSchema(t).String()
		return func(domain string) (*store.Store, error) {
			return store.OpenPostgres(t.Context(), func() (string, error) { return uri, nil }, domain)
		}
	}
	dir := filepath.Join(t.TempDir(), "a folder?with#marks%")
	return func(domain string) (*store.Store, error) { return store.OpenSQLite(t.Context(), dir, domain) }
}

func (d database) open(t *testing.T) *store.Store {
	s, err := d(Domain)
	Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func newTopic(t *testing.T, s *store.Store, node string) int64 {
	topic := &store.Topic{Node: node, Config: policy.DefaultTopicConfig()}
	Must(t, s.Update(func(tx *store.Tx) error { return tx.SaveTopic(topic) }))
	return topic.ID
}

func publication(topic int64, id string, l label.ID, maxItems int) *store.Append {
	return &store.Append{Topic: topic, MaxItems: maxItems, Replaces: label.Set{1, 2}, Events: []*store.Event{
		{Kind: store.Published, At: 100, Item: id, Label: l, Payload: []byte("\x00'" + id)},
	}}
}

// appendAll queues the appends together, so that they share transactions.
func appendAll(s *store.Store, appends ...*store.Append) error {
	done := make(chan error, len(appends))
	for _, a := range appends {
		s.Append(a, func(err error) { done <- err })
	}
	var err error
	for range appends {
		err = errors.Join(err, <-done)
	}
	return err
}

func ids(events []*store.Event) string {
	var all []string
	for _, e := range events {
		all = append(all, e.Item)
	}
	return strings.Join(all, " ")
}

func logOf(t *testing.T, s *store.Store, topic int64) string {
	events, err := s.Events(topic, 0, 1000, 1<<20)
	Must(t, err)
	return ids(events)
}

func itemsOf(t *testing.T, s *store.Store, topic int64, window int, labels ...label.ID) string {
	page, err := s.Items(store.Query{Topic: topic, Labels: labels, Window: window, Limit: 1000, Size: 1 << 20})
	Must(t, err)
	Equal(t, page.Count, len(page.Items))
	return ids(page.Items)
}

func TestABatchGivesTheSameItemsAsOneAppendAtATime(t *testing.T) {
	s := newDatabase(t).open(t)
	single, batched := newTopic(t, s, "single"), newTopic(t, s, "batched")
	random := rand.New(rand.NewPCG(1, 2))
	var batch []*store.Append
	for i := range 300 {
		n := random.IntN(24)
		id, l := strconv.Itoa(n), label.ID(1+n%2)
		Must(t, appendAll(s, publication(single, id, l, 5)))
		if batch = append(batch, publication(batched, id, l, 5)); i%100 == 99 {
			Must(t, appendAll(s, batch...))
			batch = nil
			Equal(t, itemsOf(t, s, batched, 100, 1, 2), itemsOf(t, s, single, 100, 1, 2))
		}
	}
	Equal(t, logOf(t, s, batched), logOf(t, s, single))
}

func TestEachLabelIsKeptOnItsOwnAndAQuerySeesTheNewest(t *testing.T) {
	s := newDatabase(t).open(t)
	topic := newTopic(t, s, "t")
	for i, id := range []string{"a", "B", "c", "D", "e", "F"} {
		Must(t, appendAll(s, publication(topic, id, label.ID(1+i%2), 2)))
	}
	Equal(t, itemsOf(t, s, topic, 2, 1), "c e")
	Equal(t, itemsOf(t, s, topic, 2, 1, 2), "e F")
	Equal(t, itemsOf(t, s, topic, 2, 3), "")
}

func TestAFailedChangeUndoesOnlyItself(t *testing.T) {
	s := newDatabase(t).open(t)
	topic, refused := newTopic(t, s, "t"), errors.New("refused")
	var changes sync.WaitGroup
	for i := range 20 {
		changes.Go(func() {
			err := s.Update(func(tx *store.Tx) error {
				return errors.Join(tx.Append(publication(topic, strconv.Itoa(i%2), 3, 100)), map[int]error{1: refused}[i%2])
			})
			if errors.Is(err, refused) != (i%2 == 1) {
				t.Errorf("change %d: %v", i, err)
			}
		})
	}
	changes.Wait()
	Equal(t, logOf(t, s, topic), "0 0 0 0 0 0 0 0 0 0")
	Equal(t, errors.Is(appendAll(s, publication(topic+100, "a", 1, 1)), store.ErrNoTopic), true)
}

func TestTheSweepKeepsWhatIsAwaitedOrAnItem(t *testing.T) {
	s := newDatabase(t).open(t)
	topic := newTopic(t, s, "t")
	Must(t, s.Update(func(tx *store.Tx) error {
		return tx.SaveSubscription(store.Subscription{Topic: topic, Address: "a", Platform: "a"})
	}))
	for _, id := range []string{"a", "b", "c", "d", "e"} {
		Must(t, appendAll(s, publication(topic, id, 1, 1)))
	}
	sweep := func(expiry, hold int64) string {
		lost, _, err := s.Sweep(store.Sweep{Topic: topic, Expiry: expiry, Hold: hold})
		Must(t, err)
		return fmt.Sprint(logOf(t, s, topic), lost)
	}
	Equal(t, sweep(0, 100), "a b c d e[]")
	Must(t, s.Update(func(tx *store.Tx) error {
		return errors.Join(tx.Confirm(topic, 2, "a", "nobody"), tx.Confirm(topic, 1, "a"))
	}))
	Equal(t, sweep(0, 1), "b c d e[]")
	Equal(t, sweep(0, 100), "c d e[]")
	Equal(t, sweep(101, 100), "e[{t a 3}]")
	Must(t, appendAll(s, publication(topic, "f", 1, 1)))
	Equal(t, logOf(t, s, topic), "f")
}

func TestDataAndDuplicatesOutlastARestart(t *testing.T) {
	db := newDatabase(t)
	s := db.open(t)
	topic := newTopic(t, s, "t")
	once := func() *store.Append {
		a := publication(topic, "a", 1, 1)
		a.Once = []byte("key")
		return a
	}
	Equal(t, errors.Is(appendAll(s, once(), once()), store.ErrDuplicate), true)
	Must(t, s.Close())
	Equal(t, errors.Is(appendAll(s, once()), store.ErrClosed), true)

	s = db.open(t)
	Equal(t, errors.Is(appendAll(s, once()), store.ErrDuplicate), true)
	events, err := s.Events(topic, 0, 10, 1<<20)
	Must(t, err)
	Equal(t, len(events), 1)
	Equal(t, string(events[0].Payload), "\x00'a")
}

func TestTwoGridsCannotShareAStore(t *testing.T) {
	db := newDatabase(t)
	Must(t, db.open(t).Close())
	_, err := db("other.example")
	Contains(t, fmt.Sprint(err), `belongs to the grid "grid.example"`)
}

func TestRoundsOfSweepingGetToEveryLog(t *testing.T) {
	s := newDatabase(t).open(t)
	for i := range 7 {
		Must(t, appendAll(s, publication(newTopic(t, s, strconv.Itoa(i)), "a", 1, 1)))
	}
	newTopic(t, s, "empty")
	seen := map[string]bool{}
	for round := 10; round < 13; round++ {
		topics, err := s.Unswept(round, 3)
		Must(t, err)
		Equal(t, len(topics) <= 3, true)
		for _, topic := range topics {
			seen[topic.Node] = true
		}
	}
	Equal(t, len(seen), 7)
}

func TestAPolicyFromANewerReleaseIsNotReadInPart(t *testing.T) {
	s := newDatabase(t).open(t)
	Must(t, s.SavePolicy(&policy.Policy{Revision: 1}, func(tx *store.Tx, _ int64) error {
		return tx.SetSetting("policy", []byte(`{"revision": 1, "newRestriction": true}`))
	}))
	_, err := s.Policy()
	Contains(t, fmt.Sprint(err), "newRestriction")
}

func TestAChangeToTheWholeStoreThatFailsTakesNoOtherWriteAlong(t *testing.T) {
	s := newDatabase(t).open(t)
	topic, refused := newTopic(t, s, "t"), errors.New("refused")
	var writing sync.WaitGroup
	for i := range 20 {
		writing.Go(func() {
			if err := appendAll(s, publication(topic, strconv.Itoa(i), 1, 100)); err != nil {
				t.Error(err)
			}
		})
		writing.Go(func() {
			if err := s.UpdateAll(func(tx *store.Tx) error { return cmp.Or(tx.DeleteTopic(topic), refused) }); !errors.Is(err, refused) {
				t.Error(err)
			}
		})
	}
	writing.Wait()
	counts, err := s.ItemCounts(topic)
	Must(t, err)
	Equal(t, counts[1], 20)
}
