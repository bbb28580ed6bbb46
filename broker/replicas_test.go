//go:build postgres

package broker_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker"
	"github.com/xmppgrid/xmppgrid/broker/admin"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/postgrestest"
)

func TestReplicasKeepOneOrderAndOneCursor(t *testing.T) {
	a := exchange(t)
	b, _ := a.Replica()
	onA, onB := a.Online("consumer").Subscribe("t"), b.Online("consumer")
	const each = 200
	var publishing sync.WaitGroup
	for i, replica := range []*Grid{a, b} {
		provider := replica.Login("provider")
		publishing.Go(func() {
			for n := range each {
				provider.Publish("t", fmt.Sprint(i, "-", n))
			}
		})
	}
	publishing.Wait()
	order := strings.Fields(b.Login("consumer").Items("t"))
	Equal(t, len(order), 2*each)
	onA.Hears(order...)
	onB.Hears(order...)
}

func TestAPlatformCarriesOnAtAnotherReplica(t *testing.T) {
	a := exchange(t)
	b, _ := a.Replica()
	provider, consumer := a.Login("provider"), a.Login("consumer")
	consumer.Managed()
	consumer.Available().Subscribe("t")
	provider.Publish("t", "confirmed")
	consumer.Hears("confirmed")
	consumer.Ack()
	provider.Publish("t", "unconfirmed")
	consumer.Hears("unconfirmed")
	consumer.Drop()
	a.Stop()
	b.Login("provider").Publish("t", "later")
	b.Online("consumer").Hears("unconfirmed", "later")
}

func TestStanzasAndResourcesCrossReplicas(t *testing.T) {
	a := exchange(t)
	b, _ := a.Replica()
	provider, first := a.Login("provider"), b.Authenticated("consumer").Bind("desk").Available()
	provider.Send(note(first.Bare, "to the platform"))
	first.Hears("to the platform")
	provider.Send(note(first.Address, "to the resource"))
	first.Hears("to the resource")

	provider.Send("<iq type='get' id='across' to='%s'><query xmlns='urn:example'/></iq>", first.Address)
	Equal(t, first.Expect("iq").Attr("from"), provider.Address)
	first.Send("<iq type='result' id='across' to='%s'/>", provider.Address)
	Equal(t, provider.Expect("iq").Attr("id"), "across")

	a.Authenticated("consumer").Bind("desk")
	first.Ended("conflict")
}

func TestAChangeOverXMPPHoldsOnEveryReplica(t *testing.T) {
	a, owner := owned(t)
	b, _ := a.Replica()
	owner.Set(affiliate("own-t", "guest", "member"))
	guest := b.Online("guest").Subscribe("own-t")
	owner.Publish("own-t", "before")
	guest.Hears("before")
	owner.Set(affiliate("own-t", "guest", "outcast"))
	owner.Publish("own-t", "after")
	guest.Hears("subscription:none")
	Equal(t, guest.Heard(), "")
}

func TestARevocationIsConfirmedOnlyOnceEveryReplicaHasStoppedServingIt(t *testing.T) {
	a := exchange(t)
	a.Grant("second", "subscribe t")
	b, database := a.Replica()
	reachable, isolated := b.Online("second"), b.Online("consumer").Subscribe("t")
	a.Platform("second").Revoked = true
	a.Apply()
	reachable.Ended("not-authorized")

	database.Stall()
	a.Platform("consumer").Revoked = true
	state, err := a.Broker.Apply(t.Context(), a.Next())
	Must(t, err)
	if b.Broker.Ready() == nil && state.Enforced == state.Revision {
		t.Fatal("it was confirmed while a replica still served the old policy")
	}
	a.AwaitState(func(now admin.State) bool { return now.Enforced == state.Revision })
	Contains(t, fmt.Sprint(b.Broker.Ready()), "cannot be reached")
	a.Login("provider").Publish("t", "secret")
	isolated.Ended("system-shutdown")

	database.Restore()
	b.AwaitServing()
	refusedAtLogin(b, a.Keys["consumer"])
	b.Login("provider").Publish("t", "recovered")
}

func TestADatabaseOutageRefusesPublishesAndDamagesNothing(t *testing.T) {
	a := exchange(t)
	b, database := a.Replica()
	a.Login("consumer").Subscribe("t")
	provider := b.Login("provider")
	provider.Publish("t", "before")
	database.Cut()
	Contains(t, provider.Try("set", Publication("t", "during", Payload(""))), "wait ")
	database.Restore()
	Eventually(t, func() error {
		if outcome := provider.Try("set", Publication("t", "after", Payload(""))); outcome != "ok" {
			return errors.New(outcome)
		}
		return nil
	})
	a.Online("consumer").Hears("before", "after")
}

func TestAnEventWhoseNotificationIsLostStillArrives(t *testing.T) {
	a := exchange(t)
	b, _ := a.Replica()
	consumer, provider := b.Online("consumer").Subscribe("t"), a.Login("provider")
	uri, _ := a.Config.Postgres()
	Must(t, postgrestest.Exec(t.Context(), uri, `DO $$ BEGIN
		LOOP
			PERFORM pg_stat_clear_snapshot();
			EXIT WHEN (SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'DO __ BEGIN EXECUTE%') = 2;
		END LOOP;
		PERFORM pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE query LIKE 'DO __ BEGIN EXECUTE%';
	END $$`))
	provider.Publish("t", "unannounced")
	consumer.Hears("unannounced")
}

func TestAChainRunsOnOneReplicaAndMovesWhenThatFails(t *testing.T) {
	a := exchange(t)
	a.Topic("copy", from(Service, "t"))
	a.Grant("reader", "subscribe copy")
	b, database := a.Replica()
	c, _ := a.Replica()
	reader, provider := c.Online("reader").Subscribe("copy"), c.Login("provider")
	provider.Publish("t", "one")
	reader.Hears("one")

	a.Stop()
	provider.Publish("t", "two")
	reader.Hears("two")
	b.AwaitState(func(s admin.State) bool { return s.Leading })
	Lacks(t, c.AuditLog(), `"repeat"`)

	database.Cut()
	provider.Publish("t", "three")
	reader.Hears("three")
	Equal(t, reader.Heard(), "")
}

func TestASecondGridCannotJoinTheDatabase(t *testing.T) {
	a := exchange(t, func(g *Grid) { g.Config.Name = "team-a/grid" })
	_, err := broker.Start(t.Context(), broker.Config{Domain: Domain, Name: "team-b/grid", Postgres: a.Config.Postgres})
	Contains(t, fmt.Sprint(err), `belongs to the grid "team-a/grid`, "give each Grid a store of its own")
}

func TestABackupMovesAGridBetweenTheDatabases(t *testing.T) {
	old := exchange(t, OnSQLite)
	old.Login("consumer").Subscribe("t")
	old.Login("provider").Publish("t", "one", "two")
	onPostgres := successor(old)
	Must(t, restore(onPostgres, backupOf(old), admin.RestoreOptions{}))
	replica, _ := onPostgres.Replica()
	replica.Login("provider").Publish("t", "three")

	back := successor(onPostgres, OnSQLite)
	Must(t, restore(back, backupOf(replica), admin.RestoreOptions{}))
	for _, g := range []*Grid{replica, back} {
		g.Online("consumer").Hears("one", "two", "three")
	}
}

func TestAPeerCanReachAnyReplica(t *testing.T) {
	f := federate(t)
	follower, _ := f.ours.Replica()
	f.theirs.Policy.Peers[0].Address = follower.PeerAddress
	f.theirs.Grant(Service, "subscribe t")
	f.ours.Grant(analyst, "subscribe t")
	f.ours.Grant("reader", "subscribe copy")
	f.ours.Topic("copy", from(partnerService, "t"))
	awaitChain(f.ours, "copy", "")

	reader, visitor := follower.Online("reader").Subscribe("copy"), f.visitor("consumer").Subscribe("t")
	f.theirs.Login("provider").Publish("t", "theirs")
	reader.Hears("theirs")
	follower.Login("provider").Publish("t", "ours")
	visitor.Hears("ours")

	f.ours.Stop()
	follower.Login("provider").Publish("t", "from the new leader")
	for Describe(visitor.Expect("message")) != "from the new leader" { // what was not confirmed comes again
		continue
	}
}
