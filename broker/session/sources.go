package session

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// resubscribeEvery finds a source that has forgotten its subscribers, as one that
// keeps them in memory does when it restarts.
const resubscribeEvery = 30 * time.Second

// sources keeps the chains from peers' topics subscribed (XEP-0253 §2).
type sources struct {
	mu   sync.Mutex
	kept map[subscription]*keeper
}

// subscription is one that this grid has at a peer.
type subscription struct {
	address string
	source  policy.Source
}

type keeper struct {
	stop  context.CancelFunc
	doubt topics.Signal
	// trouble is why it is not subscribed, or empty. sources.mu guards it.
	trouble string
}

func (s *Server) keepSources(changed topics.Signal) {
	for {
		select {
		case <-s.stopped.Done():
			return
		case <-changed:
		}
		if rules := s.topics.Rules(); rules != nil {
			s.updateSources(rules)
		}
	}
}

func (s *Server) updateSources(rules *policy.Rules) {
	wanted := map[subscription]string{}
	for _, chain := range s.topics.Chains() {
		if rules.Leading && rules.PeerService(chain.Source.Service) != nil && (chain.Creator == "" || rules.Member(chain.Creator) != nil) {
			wanted[subscription{chain.Subscriber(rules), chain.Source}] = chain.Creator
		}
	}
	s.sources.mu.Lock()
	defer s.sources.mu.Unlock()
	maps.DeleteFunc(s.sources.kept, func(sub subscription, k *keeper) bool {
		_, keep := wanted[sub]
		if !keep {
			if k.stop(); rules.Leading {
				s.unsubscribe(sub)
			}
		}
		return !keep
	})
	for sub, creator := range wanted {
		if s.sources.kept[sub] == nil {
			ctx, stop := context.WithCancel(s.stopped)
			k := &keeper{stop: stop, doubt: topics.NewSignal(), trouble: "subscribing"}
			s.sources.kept[sub] = k
			s.running.Go(func() { s.keep(ctx, k, sub, creator) })
		}
	}
}

func (s *Server) keep(ctx context.Context, k *keeper, sub subscription, creator string) {
	var backoff topics.Backoff
	for {
		trouble, wait := "", resubscribeEvery
		pending, err := s.pubsub.SubscribeAt(sub.address, sub.source)
		if refusal, ok := errors.AsType[*wire.StanzaError](err); ok {
			trouble, wait = refusal.Text, backoff.Next()
		} else if backoff = (topics.Backoff{}); pending {
			trouble = "waiting for the source's owner to approve"
		}
		if pubsub.Refused(err) && creator != "" && ctx.Err() == nil {
			_ = s.topics.SourceRefused(creator, sub.source) // it is tried again with the next refusal
		}
		s.sources.mu.Lock()
		k.trouble = trouble
		s.sources.mu.Unlock()
		if !pause(ctx, nil, 100*time.Millisecond) || !pause(ctx, k.doubt, wait) {
			return
		}
	}
}

// unsubscribe need not get through: the next event that nothing is chained to sends it again.
func (s *Server) unsubscribe(sub subscription) {
	to := sub.source.Service
	_ = s.sendToPeer(sub.address, to, outgoing{markup: iqSet(rand.Text(), sub.address, to, pubsub.Unsubscription(sub.address, sub.source))})
}

func (s *Server) repeat(from, to string, message *wire.Element) error {
	what := message.Child(wire.NSPubSubEvent, "event").First()
	if what.Is(wire.NSPubSubEvent, "subscription") || what.Is(wire.NSPubSubEvent, "delete") {
		s.sources.mu.Lock()
		defer s.sources.mu.Unlock()
		if k := s.sources.kept[subscription{to, policy.Source{Service: from, Node: what.Attr("node")}}]; k != nil {
			k.doubt.Send()
		}
		return nil
	}
	unwanted, err := s.pubsub.Repeat(from, to, message)
	if unwanted != nil {
		s.unsubscribe(subscription{to, *unwanted})
	}
	return err
}

// SourceTrouble says why a chain from a peer's topic is not subscribed, or "" if it is.
func (s *Server) SourceTrouble(chain topics.Chain) string {
	s.sources.mu.Lock()
	defer s.sources.mu.Unlock()
	if k := s.sources.kept[subscription{chain.Subscriber(s.topics.Rules()), chain.Source}]; k != nil {
		return k.trouble
	}
	return "subscribing"
}
