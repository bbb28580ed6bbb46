//go:build bench

package bench

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// loadsOf gives each shape a broker of its own.
func loadsOf(b *testing.B, shapes ...shape) (loads []*load) {
	for _, sh := range shapes {
		loads = append(loads, startBroker(b, "").newLoad(sh))
	}
	return loads
}

func BenchmarkOfflineSubscribers(b *testing.B) {
	crowded := ingest
	crowded.offline = 10_000
	report("Ingest: publishes per second", []string{"none offline", "10,000 offline subscribers"}, inTurns(loadsOf(b, ingest, crowded), (*load).publishRate))
}

func BenchmarkStalledSubscriber(b *testing.B) {
	stalled := fanOut
	stalled.subscribers, stalled.stalled = 99, 1
	report("Fan-out: items per second to each subscriber", []string{"100 reading", "99 reading and one stalled"}, inTurns(loadsOf(b, fanOut, stalled), (*load).publishRate))
}

func BenchmarkStoredItems(b *testing.B) {
	subjects, small, large := []string{"100,000 items", "1,000,000 items"}, ingest, ingest
	small.keep, large.keep = 100_000, 1_000_000
	loads, middle := loadsOf(b, small, large), map[*load]string{}
	page := func(c *Client, l *load, set string) *wire.Element {
		return c.Get(PubSub("<items node='%s'/><set xmlns='http://jabber.org/protocol/rsm'>%s</set>", l.node, set))
	}
	for i, keep := range []int{small.keep, large.keep} {
		loads[i].publishWhile(func() bool { return loads[i].sent.Load() < int64(keep) })
	}
	report("Ingest: publishes per second", subjects, inTurns(loads, (*load).publishRate))
	for i, keep := range []int{small.keep, large.keep} {
		found := page(loads[i].login(owner), loads[i], fmt.Sprintf("<max>1</max><index>%d</index>", keep/2))
		Equal(b, Find(found, "count")[0].Text(), strconv.Itoa(keep))
		middle[loads[i]] = Attrs(found, "item", "id")
	}
	report("Query: ms for a page of 100 from the middle", subjects, inTurns(loads, func(l *load) float64 {
		const queries = 50
		c := l.login(owner)
		defer c.Close()
		return timed(func() {
			for range queries {
				Equal(b, len(Find(page(c, l, "<max>100</max><after>"+middle[l]+"</after>"), "item")), 100)
			}
		}) / queries
	}))
	report("Memory: the most MiB resident so far", subjects, once(memory(b, loads[0].Process, "VmHWM")/1024, memory(b, loads[1].Process, "VmHWM")/1024))
	report("Start-up: ms from starting the process to the first page", subjects, inTurns(loads, func(l *load) float64 {
		l.Grid.Stop() // which drops the clients
		l.Process.Stop()
		return timed(func() {
			l.start()
			page(l.login(owner), l, "<max>1</max>")
		})
	}))
}
