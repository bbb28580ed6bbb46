//go:build bench

package bench

import (
	"slices"
	"testing"
)

func BenchmarkAgainstPeers(b *testing.B) {
	subjects := []string{"ejabberd", "Prosody", "xmppgrid on SQLite", "xmppgrid on PostgreSQL"}
	for _, workload := range []struct {
		name, unit string
		shape
		measure func(*load) float64
	}{
		{"Fan-out", "deliveries per second", fanOut, (*load).deliveryRate},
		{"Ingest", "publishes per second", ingest, (*load).publishRate},
		{"Latency", "ms from publish to delivery, p99", fanOut, (*load).latency},
	} {
		b.Run(workload.name, func(b *testing.B) {
			var loads []*load
			for _, s := range []*server{startEjabberd(b), startProsody(b), startBroker(b, ""), startBrokerOnPostgres(b)} {
				loads = append(loads, s.newLoad(workload.shape))
			}
			report(workload.name+": "+workload.unit, subjects, inTurns(loads, workload.measure))
		})
	}
	b.Run("Memory", func(b *testing.B) {
		growth := slices.Concat(startProsody(b).idleMemory(2000), startEjabberd(b).idleMemory(2000), startBroker(b, "").idleMemory(2000, 5000, 15_000))
		report("Memory: KiB per idle connection, at 2,000", []string{"Prosody", "ejabberd", "xmppgrid", "xmppgrid at 5,000", "xmppgrid at 15,000"}, once(growth...))
	})
}
