package broker_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func backupOf(g *Grid) []byte {
	g.Helper()
	var saved bytes.Buffer
	Must(g, g.Broker.Backup(context.Background(), &saved))
	return saved.Bytes()
}

func restore(g *Grid, saved []byte, options admin.RestoreOptions) error {
	return g.Broker.Restore(context.Background(), bytes.NewReader(saved), options)
}

// successor serves the same resources from an empty store.
func successor(old *Grid, options ...func(*Grid)) *Grid {
	return New(old.T, append(options, func(g *Grid) { g.Policy, g.CA, g.Keys = *old.Next(), old.CA, old.Keys })...)
}

func TestARestoreBringsBackItemsLabelsAndBacklogs(t *testing.T) {
	g := exchange(t)
	g.Clear("provider", red)
	g.Login("consumer").Subscribe("t")
	provider := g.Login("provider")
	provider.Publish("t", "'<é&")
	provider.PublishAs("t", "secret", red)
	provider.Send(note(g.JID("consumer"), "waiting"))
	provider.Sync()
	saved := backupOf(g)
	provider.Publish("t", "too late")

	restored := successor(g)
	Must(t, restore(restored, saved, admin.RestoreOptions{}))
	restored.Login("provider").Publish("t", "next")
	consumer := restored.Online("consumer")
	heard := consumer.Heard()
	Contains(t, heard, "'<é& next", "waiting")
	Lacks(t, heard, "secret", "too late")
	restored.Clear("consumer", red)
	Equal(t, consumer.Items("t"), "'<é& secret next")
}

func TestABackupIsOneSnapshotOfABusyGrid(t *testing.T) {
	g := exchange(t, unlimited)
	g.Login("consumer").Subscribe("t")
	provider := g.Login("provider")
	provider.Publish("t", "0")
	var publishing sync.WaitGroup
	publishing.Go(func() {
		for n := 1; n < 300; n++ {
			provider.Publish("t", strconv.Itoa(n))
		}
	})
	g.Audited("action", "publish", "item", "20")
	saved := backupOf(g)
	publishing.Wait()

	restored := successor(g)
	Must(t, restore(restored, saved, admin.RestoreOptions{}))
	items := strings.Fields(restored.Login("consumer").Items("t"))
	Equal(t, items[len(items)-1], strconv.Itoa(len(items)-1))
	Equal(t, restored.Online("consumer").Heard(), strings.Join(items, " "))
}

func TestARestoreThatIsRefusedChangesNothing(t *testing.T) {
	g := exchange(t)
	provider := g.Login("provider")
	provider.Publish("t", "old")
	saved := backupOf(g)
	provider.Publish("t", "new")

	Contains(t, fmt.Sprint(restore(g, saved, admin.RestoreOptions{})), "--replace")
	replace := admin.RestoreOptions{Replace: true}
	for length := len(saved) - 1; length >= 0; length -= 7 {
		if err := restore(g, saved[:length], replace); err == nil {
			t.Fatalf("%d of %d bytes passed for a backup", length, len(saved))
		}
	}
	Contains(t, fmt.Sprint(restore(g, saved[:len(saved)-1], replace)), "truncated")
	other := exchange(t, func(g *Grid) { g.Policy.Domain = "other.example" })
	Contains(t, fmt.Sprint(restore(g, backupOf(other), replace)), "the backup is of other.example")
	var newer bytes.Buffer
	compressed := gzip.NewWriter(&newer)
	_, err := compressed.Write([]byte(`{"format":"xmppgrid-backup","version":99}`))
	Must(t, errors.Join(err, compressed.Close()))
	Contains(t, fmt.Sprint(restore(g, newer.Bytes(), replace)), "from a newer release")

	consumer := g.Online("consumer")
	Equal(t, consumer.Items("t"), "old new")
	Must(t, restore(g, saved, replace))
	Equal(t, consumer.Items("t"), "old")
	consumer.Subscribe("t")
	provider.Publish("t", "newest")
	consumer.Hears("newest")
}

func TestARestoreNeverBringsBackAccess(t *testing.T) {
	g, owner := owned(t)
	owner.Set(affiliate("own-t", "guest", "member"))
	g.Login("guest").Subscribe("own-t")
	g.Login("consumer").Subscribe("t")
	owner.Publish("own-t", "private")
	g.Login("provider").Publish("t", "report")
	saved := backupOf(g)
	owner.Set(affiliate("own-t", "guest", "none"))
	g.Platform("consumer").Revoked = true
	g.Apply()

	for _, restored := range []*Grid{successor(g), g} {
		Must(t, restore(restored, saved, admin.RestoreOptions{Replace: true}))
		refusedAtLogin(restored, g.Keys["consumer"])
		guest := restored.Online("guest")
		Lacks(t, guest.Heard(), "private")
		Lacks(t, guest.Try("get", PubSub("<items node='own-t'/>")), "ok")
		Equal(t, restored.Login("owner").Items("own-t"), "private")

		restored.Platform("consumer").Revoked = false
		restored.Apply()
		Equal(t, restored.Online("consumer").Heard(), "")
	}

	chosen := successor(g)
	Must(t, restore(chosen, saved, admin.RestoreOptions{WithAffiliations: true}))
	Equal(t, chosen.Login("guest").Items("own-t"), "private")
}

func TestAnEmptyStoreInPlaceOfTheGridsServesNobodyUntilItIsRestored(t *testing.T) {
	g := exchange(t)
	g.Policy.Store = g.Apply().Store
	g.Login("provider").Publish("t", "kept")

	switched := successor(g)
	Contains(t, fmt.Sprint(switched.Broker.Ready()), "is not the one that the Grid had")
	Must(t, restore(switched, backupOf(g), admin.RestoreOptions{}))
	switched.AwaitServing()
	Equal(t, switched.Login("consumer").Items("t"), "kept")
}
