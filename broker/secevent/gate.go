package secevent

import (
	"net"
	"sync"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/topics"
)

// Bounds on the requests in progress, each of which holds its body.
const (
	maxPerCaller = 128
	maxStrangers = 512
)

// gate counts the requests in progress: by transmitter, or by address for callers
// that the transport has not authenticated.
type gate struct {
	mu        sync.Mutex
	byCaller  map[string]int
	strangers int
}

func (g *gate) enter(from *policy.Member, remote string) (leave func(), _ error) {
	caller, _, _ := net.SplitHostPort(remote)
	stranger := 1
	if from != nil {
		caller, stranger = from.JID, 0
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.byCaller[caller] == maxPerCaller || g.strangers+stranger > maxStrangers {
		return nil, policy.Refuse(topics.TooFast, "too many requests are in progress; the limit is %d for one transmitter", maxPerCaller)
	}
	g.byCaller[caller]++
	g.strangers += stranger
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.strangers -= stranger
		if g.byCaller[caller]--; g.byCaller[caller] == 0 {
			delete(g.byCaller, caller)
		}
	}, nil
}
