package topics

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// runLocalChains keeps one reader going for each topic and creator that repeats
// sources in this grid, while this replica leads.
func (s *Service) runLocalChains(ctx context.Context, changed Signal) {
	var running sync.WaitGroup
	defer running.Wait()
	readers := map[store.Chain]context.CancelFunc{}
	for {
		select {
		case <-ctx.Done():
			return
		case <-changed:
		}
		wanted := map[store.Chain]bool{}
		for _, chain := range *s.chains.Load() {
			if rules := s.Rules(); rules != nil && rules.Leading && chain.Service == rules.Service {
				wanted[store.Chain{Topic: chain.Topic, Creator: chain.Creator}] = true
			}
		}
		maps.DeleteFunc(readers, func(key store.Chain, stop context.CancelFunc) bool {
			if !wanted[key] {
				stop()
			}
			return !wanted[key]
		})
		for key := range wanted {
			if readers[key] == nil {
				readerCtx, stop := context.WithCancel(ctx)
				readers[key] = stop
				sub := localSubscription(key)
				running.Go(func() {
					s.Consume(readerCtx, sub.Platform, sub.Address, func(_ context.Context, d *Delivery) error { return s.repeatLocal(key, d) })
				})
			}
		}
	}
}

func (s *Service) repeatLocal(chain store.Chain, d *Delivery) error {
	if d.Kind == store.Purged || d.Kind == store.Configured {
		return nil
	}
	e := *d.Event.Event
	// The source's own label follows its items. With no label for both, the item is dropped.
	if e.Label = 0; d.Rules.Covering(d.Topic, d.Label) != nil {
		e.Label, e.Marked = d.Rules.Covering(d.Topic, d.Label).ID, e.Marked || d.Topic.Label != 0
	}
	e.Marked = e.Marked || e.Label != d.Rules.Catalog.Default.ID
	item, err := wire.Parse(slices.Concat([]byte("<item"+e.Scope+">"), e.Payload, []byte("</item>")))
	if err != nil {
		return err
	}
	chain.Source = policy.Source{Service: d.Rules.Service, Node: d.Topic.Node}
	return s.repeat(chain, &e, item.First(), d.Rules.Catalog.All)
}

// Notification is an event that a peer's topic has sent.
type Notification struct {
	Source policy.Source
	// To is the address that it was sent to.
	To string
	// Event has a Kind, an Item, a Label and, if known, a UID and a Publisher.
	Event   store.Event
	Payload *wire.Element
}

// Repeat passes a peer's event on to the topics that are chained to its source,
// and reports whether there is any. An error means that it has to come again.
func (s *Service) Repeat(n Notification) (chained bool, err error) {
	rules := s.Rules()
	peer := rules.PeerService(n.Source.Service)
	if peer == nil {
		return false, errTargetClosed
	}
	if n.Payload != nil {
		n.Event.Payload, n.Event.Scope = n.Payload.Detached(), n.Payload.UsedInherited()
	}
	if n.Event.UID == "" || len(n.Event.UID) > MaxIDLength {
		n.Event.UID = rand.Text()
	}
	if rules.PeerOf(n.Event.Publisher) != peer { // a peer speaks only for its own domain
		n.Event.Publisher = n.Source.Service
	}
	for _, chain := range *s.chains.Load() {
		if chain.Source != n.Source || (Chain{Creator: chain.Creator}).Subscriber(rules) != n.To {
			continue
		}
		e := n.Event
		if err := s.repeat(chain, &e, n.Payload, peer.Labels); err == nil {
			chained = true
		} else if !errors.Is(err, errTargetClosed) {
			return true, err
		}
	}
	return chained, nil
}

var errTargetClosed = errors.New("the chained topic is closed")

// repeat appends a source's event to a chain's topic, or drops and audits it. The
// event may have the labels in reach.
func (s *Service) repeat(chain store.Chain, e *store.Event, payload *wire.Element, reach label.Set) error {
	a := s.accessTo(s.Rules(), localSubscription(chain).Platform, s.topicByID(chain.Topic))
	if a.rules.Suspended {
		return ErrSuspended
	} else if a.topic == nil || a.member == nil || chain.Creator != "" && !a.mayChain() {
		return errTargetClosed
	}
	if cameFrom(e.UID, a.stored) {
		return nil // it has gone round a cycle
	}
	seen := reach.Intersect(seenByPublisher(a.rules, e))
	grid := a.rules.Catalog.Default.ID
	arrivedAsDefault := e.Label == grid
	if chain.Service != a.rules.Service && !e.Marked && a.topic.DefaultLabel != 0 && reach.Has(e.Label) {
		e.Label, reach = a.topic.DefaultLabel, reach.Union(label.Set{a.topic.DefaultLabel})
	}
	reach = reach.Intersect(a.rules.Visible(a.member, a.topic))
	entry := audit.Event{Action: "repeat", Platform: chain.Creator, Topic: a.topic.Node, Item: e.Item, Target: chain.Service + " " + chain.Node}
	e.At, e.Origin = time.Now().UnixMicro(), chain.Service
	err := a.checkRepeated(e, payload, reach)
	if entry.Label = a.rules.LabelName(e.Label); err == nil {
		e.Marked = e.Marked && (!arrivedAsDefault || e.Label == grid)
		once := sha256.Sum256(fmt.Appendf(nil, "%t %q %q %s", e.Kind == store.Published, e.UID, e.Item, e.Payload))
		batch := &store.Append{Topic: chain.Topic, Events: []*store.Event{e}, MaxItems: keptItems(&a.topic.TopicConfig), Once: once[:]}
		err = s.store.Update(func(tx *store.Tx) error { return appendRepeated(tx, a.topic, batch, reach, seen) })
	}
	if errors.Is(err, store.ErrDuplicate) || errors.Is(err, store.ErrNoTopic) {
		return nil
	}
	s.Audit(entry, err)
	if _, refused := errors.AsType[*policy.Refusal](err); refused {
		return nil
	}
	return err
}

func (a access) checkRepeated(e *store.Event, payload *wire.Element, reach label.Set) error {
	if e.Kind == store.Published {
		marking, err := checkPayload(a.topic, payload)
		if err != nil {
			return err
		}
		if marking.Highest != "" {
			e.Label = raised(a.rules.Catalog, e.Label, marking.Highest)
		}
		e.Item = cmp.Or(e.Item, e.UID)
	}
	if len(e.Item) > MaxIDLength {
		return policy.Refuse(Invalid, "the item's ID is longer than %d bytes", MaxIDLength)
	} else if !reach.Has(e.Label) {
		return policy.Refuse(policy.LabelExcluded, "the item's label is not one that may pass along this chain")
	}
	return nil
}

// raised returns the label that covers both an event's and its payload's marking,
// or zero, which no chain passes on, if there is none.
func raised(catalog *label.Catalog, id label.ID, marking string) label.ID {
	own := catalog.Get(id)
	marked, err := catalog.Named(marking)
	if own == nil || err != nil {
		return 0
	}
	return cmp.Or(catalog.Join(own, marked), new(label.Label)).ID
}
