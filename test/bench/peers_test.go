//go:build bench

package bench

import (
	"slices"
	"testing"
)

func BenchmarkAgainstPeers(b *testing.B) {
	subjects := []string{"ejabberd", "Prosody", "xmppgrid on SQLite", "xmppgrid on PostgreSQL"}
	loads := func(b *testing.B, sh shape) (all []*load) {
		for _, s := range []*server{startEjabberd(b), startProsody(b), startBroker(b, ""), startBrokerOnPostgres(b)} {
			all = append(all, s.newLoad(sh))
		}
		return all
	}
	b.Run("Fan-out", func(b *testing.B) {
		report("Fan-out: deliveries per second", subjects, inTurns(loads(b, fanOut), (*load).deliveryRate))
	})
	b.Run("Ingest", func(b *testing.B) {
		report("Ingest: publishes per second", subjects, inTurns(loads(b, ingest), (*load).publishRate))
	})
	b.Run("Latency", func(b *testing.B) {
		report("Latency: ms from publish to delivery, p99", append(subjects, "one sync and 100 bare TLS writes"),
			inTurns(append(loads(b, fanOut), newFloorLoad(b)), (*load).latency))
	})
	b.Run("Memory", func(b *testing.B) {
		growth := slices.Concat(startProsody(b).idleMemory(2000), startEjabberd(b).idleMemory(2000), startBroker(b, "").idleMemory(2000, 5000, 15_000))
		report("Memory: KiB per idle connection, at 2,000", []string{"Prosody", "ejabberd", "xmppgrid", "xmppgrid at 5,000", "xmppgrid at 15,000"}, once(growth...))
	})
}
