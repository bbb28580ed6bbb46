package topics

import (
	"errors"
	"time"

	"golang.org/x/time/rate"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// maxItemsPerPublication bounds the items of one request.
const maxItemsPerPublication = 100

// Publication is a request to publish.
type Publication struct {
	Platform, Node string
	Items          []NewItem
	// Label is the label that the publisher gave, if any.
	Label *label.Label
	// Precondition, if set, can refuse the topic's configuration.
	Precondition func(*policy.Topic) error
	// Once, if set, makes a repeat fail as a Duplicate.
	Once []byte
}

// NewItem is an item to publish. Its ID is generated if it is empty.
type NewItem struct {
	ID      string
	Payload *wire.Element
}

// Publish calls done with the items' IDs once they are on disk, or with an
// error. It returns sooner than that, and a caller's publications keep their
// order. done must not block.
func (s *Service) Publish(p Publication, done func(ids []string, err error)) {
	entry := audit.Event{Action: "publish", Platform: p.Platform, Topic: p.Node}
	rules, a, err := s.prepare(p)
	if err != nil {
		s.Audit(entry, err)
		done(nil, err)
		return
	}
	s.store.Append(a, func(err error) {
		if err != nil {
			err = appendFailure(err, p.Node)
			s.Audit(entry, err)
			done(nil, err)
			return
		}
		ids := make([]string, len(a.Events))
		for i, e := range a.Events {
			ids[i], entry.Item, entry.Label = e.Item, e.Item, rules.LabelName(e.Label)
			s.Audit(entry, nil)
		}
		done(ids, nil)
	})
}

func appendFailure(err error, node string) error {
	switch {
	case errors.Is(err, store.ErrNoTopic):
		return policy.Missing(node, "")
	case errors.Is(err, store.ErrDuplicate):
		return policy.Refuse(Duplicate, "this was received before")
	default:
		return err
	}
}

func (s *Service) prepare(p Publication) (*policy.Rules, *store.Append, error) {
	if err := s.Throttle(p.Platform, max(1, len(p.Items))); err != nil {
		return nil, nil, err
	}
	a, err := s.authorize(p.Platform, p.Node, policy.Publish)
	if err != nil && s.store.Shared() { // another replica may have only just allowed it
		s.fresh()
		a, err = s.authorize(p.Platform, p.Node, policy.Publish)
	}
	if err == nil && p.Precondition != nil {
		err = p.Precondition(a.topic)
	}
	if err == nil {
		err = checkItemCount(a.topic, len(p.Items))
	}
	if err != nil {
		return nil, nil, err
	}
	if len(p.Items) == 0 {
		p.Items = []NewItem{{}}
	}
	batch := &store.Append{Topic: a.stored.ID, MaxItems: keptItems(&a.topic.TopicConfig), Once: p.Once}
	inherited := 0
	for _, item := range p.Items {
		e, err := a.eventFor(item, p.Label)
		if err != nil {
			return nil, nil, err
		}
		// Each item gets its own copy, so a small request could fill much more.
		if inherited += len(e.Scope); inherited > a.rules.Limits.MaxStanzaSize {
			return nil, nil, policy.Refuse(Invalid, "the items inherit more than %d bytes of namespace declarations in all (maxStanzaSize)", a.rules.Limits.MaxStanzaSize)
		}
		if batch.Events = append(batch.Events, e); item.ID != "" {
			batch.Replaces = a.rules.Visible(a.member, a.topic)
		}
	}
	return a.rules, batch, nil
}

func keptItems(c *policy.TopicConfig) int {
	if !c.PersistItems {
		return 0
	}
	return c.MaxItems
}

// checkItemCount follows XEP-0060 §7.1.3.6.
func checkItemCount(t *policy.Topic, n int) error {
	switch itemless := !t.PersistItems && !t.DeliverPayloads; {
	case itemless && n > 0:
		return policy.Refuse(ItemForbidden, "topic %q neither keeps items nor delivers payloads, so it takes no item", t.Node)
	case n == 0 && t.PersistItems:
		return policy.Refuse(ItemRequired, "topic %q keeps items, so a publish needs one", t.Node)
	case n == 0 && !itemless:
		return policy.Refuse(PayloadRequired, "topic %q needs a payload", t.Node)
	case t.PersistItems && n > t.MaxItems: // XEP-0060 §13.11
		return policy.Refuse(TooManyItems, "topic %q keeps %d items, so one publish can hold no more", t.Node, t.MaxItems)
	case n > maxItemsPerPublication:
		return policy.Refuse(Invalid, "one publish can hold at most %d items", maxItemsPerPublication)
	}
	return nil
}

func (a access) eventFor(item NewItem, given *label.Label) (*store.Event, error) {
	t := a.topic
	if len(item.ID) > MaxIDLength {
		return nil, policy.Refuse(Invalid, "an item ID can be at most %d bytes long", MaxIDLength)
	}
	marking, err := checkPayload(t, item.Payload)
	if err != nil {
		return nil, err
	}
	chosen, err := a.rules.DecideLabel(a.member, t, given, marking)
	if err != nil {
		return nil, err
	}
	e := newEvent(store.Published, a.member.JID, a.stored)
	e.Item, e.Label, e.Marked = item.ID, chosen.ID, given != nil || marking.Highest != "" || t.DefaultLabel != 0
	if e.Item == "" && (t.PersistItems || t.DeliverPayloads) {
		e.Item = e.UID
	}
	if item.Payload != nil {
		e.Payload, e.Scope = item.Payload.Detached(), item.Payload.Inherited()
	}
	return e, nil
}

// checkPayload also returns the payload's TLP marking, if the topic honours it.
func checkPayload(t *policy.Topic, root *wire.Element) (marking payload.Marking, err error) {
	if root == nil {
		if t.DeliverPayloads {
			err = policy.Refuse(PayloadRequired, "topic %q needs a payload", t.Node)
		}
		return marking, err
	}
	if err = t.PayloadType.Check(root); err == nil && t.LabelFromPayload {
		marking, err = t.PayloadType.Marking(root)
	}
	if err != nil {
		// The cause may quote the payload, which the audit log must not hold.
		err = &policy.Refusal{Reason: InvalidPayload, Text: err.Error(), Secret: "the payload is not valid " + string(t.PayloadType)}
	}
	return marking, err
}

// Throttle counts n items or messages against a platform's publishRate.
func (s *Service) Throttle(platform string, n int) error {
	rules := s.Rules()
	if rules.Member(platform) == nil {
		return nil // it is about to be refused, and must not grow the map
	}
	perSecond := rules.Limits.PublishRate
	if n > perSecond { // waiting would not help
		return policy.Refuse(Invalid, "one publish can hold at most %d items (publishRate)", perSecond)
	}
	known, _ := s.limiters.Load(platform)
	limiter, ok := known.(*rate.Limiter)
	if !ok || limiter.Burst() != perSecond {
		limiter = rate.NewLimiter(rate.Limit(perSecond), perSecond)
		s.limiters.Store(platform, limiter)
	}
	if !limiter.AllowN(time.Now(), n) {
		return policy.Refuse(TooFast, "this platform is past the limit of %d items per second (publishRate)", perSecond)
	}
	return nil
}
