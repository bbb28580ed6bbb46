package topics

import (
	"errors"
	"strconv"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// A mailbox is a log with one subscriber, so what waits for a platform is
// delivered, confirmed and expired like any other event.
type mailbox struct {
	prefix   string
	capacity int64
}

var (
	// messages holds what other platforms sent.
	messages = mailbox{internal + "messages/", 100_000}
	// notices holds what the broker has to say about a platform's topics.
	notices = mailbox{internal + "notices/", 100_000}
)

const (
	mailboxRetention = 7 * 24 * time.Hour
	// mailboxSize bounds the bytes of the messages that wait for one platform. Events
	// from a peer's topics have more room, so that other messages cannot crowd them out.
	mailboxSize, mailboxSizeForEvents = 256 << 20, 4 << 30
)

func (m mailbox) of(platform string) string { return m.prefix + platform }

func (c *change) post(m mailbox, platform string, e *store.Event) error {
	t, err := c.TopicAt(m.of(platform))
	if errors.Is(err, store.ErrNoTopic) {
		t = &store.Topic{Node: m.of(platform), Config: policy.TopicConfig{Retention: mailboxRetention}}
		err = c.SaveTopic(t)
	}
	if err != nil {
		return err
	}
	switch subs, err := c.SubscriptionsOf(platform, t.ID); {
	case err != nil:
		return err
	case len(subs) == 0:
		if err := c.SaveSubscription(store.Subscription{Topic: t.ID, Address: platform, Platform: platform, Since: t.Head}); err != nil {
			return err
		}
	case t.Head-subs[0].Confirmed < m.capacity:
		if e.Kind == store.Message {
			if err := c.place(e, t, subs[0].Confirmed); err != nil {
				return err
			}
		}
	case m == notices: // the change that caused it must still happen
		c.effects = append(c.effects, audit.Event{Action: "notify", Platform: platform, Topic: e.Origin, Refused: string(MailboxFull)})
		return nil
	default:
		return policy.Refuse(MailboxFull, "the recipient has the limit of %d messages waiting", m.capacity)
	}
	return c.Append(&store.Append{Topic: t.ID, Events: []*store.Event{e}})
}

// place gives a message its offset in bytes from the start of the mailbox, so that
// two events tell how much is waiting.
func (c *change) place(e *store.Event, mailbox *store.Topic, confirmed int64) error {
	first, firstErr := c.Events(mailbox.ID, confirmed, 1, 0)
	last, lastErr := c.Events(mailbox.ID, mailbox.Head-1, 1, 0)
	if err := errors.Join(firstErr, lastErr); err != nil || len(first) == 0 || len(last) == 0 {
		return err
	}
	// The first message of all has no offset, which reads as zero.
	start, _ := strconv.ParseInt(first[0].Item, 10, 64)
	offset, _ := strconv.ParseInt(last[0].Item, 10, 64)
	limit := int64(mailboxSize)
	if c.rules.PeerService(e.Publisher) != nil {
		limit = mailboxSizeForEvents
	}
	if offset += int64(len(last[0].Payload)); offset-start+int64(len(e.Payload)) > limit {
		return policy.Refuse(MailboxFull, "the recipient has the limit of %d MiB of messages waiting", limit>>20)
	}
	e.Item = strconv.FormatInt(offset, 10)
	return nil
}

func (c *change) notify(platform string, kind store.Kind, node, address string) error {
	e := newEvent(kind, "", nil)
	e.Origin, e.Item = node, address
	return c.post(notices, platform, e)
}

// Message is a stanza from one platform to another.
type Message struct {
	From, To string
	Label    label.ID
	// Stanza lacks its end tag.
	Stanza []byte
}

// Permit says whether a stanza with the label may go from one platform to another now.
func (s *Service) Permit(from, to string, id label.ID) error {
	return s.permit(s.Rules(), from, to, id)
}

func (s *Service) permit(rules *policy.Rules, from, to string, id label.ID) error {
	sender, recipient := rules.Member(from), rules.Member(to)
	if peer := rules.PeerService(from); peer != nil {
		return rules.DecidePeer(recipient, peer, id, false).Err()
	}
	return rules.DecideMessage(sender, recipient, id, s.related(rules, sender, recipient)).Err()
}

func (s *Service) related(rules *policy.Rules, a, b *policy.Member) bool {
	if a == nil || b == nil {
		return false
	}
	uses := func(m *policy.Member, t *topic) bool {
		access := s.accessTo(rules, m.JID, t)
		return access.topic != nil && rules.Uses(m, access.topic, access.held)
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for node, t := range s.byNode {
		if !isInternal(node) && uses(a, t) && uses(b, t) {
			return true
		}
	}
	return false
}

// Post stores a permitted message until its recipient has confirmed it.
func (s *Service) Post(m Message) error {
	e := newEvent(store.Message, m.From, nil)
	e.Label, e.Payload = m.Label, m.Stanza
	return s.change(func(c *change) error {
		if c.rules.Member(m.To) == nil {
			return c.rules.DecideMessage(c.rules.Member(m.From), nil, m.Label, false).Err()
		}
		return c.post(messages, m.To, e)
	})
}

// admitMail checks an event of a mailbox as it is sent, and fills in its Delivery.
func (s *Service) admitMail(recipient *policy.Member, d *Delivery) bool {
	d.Topic, d.Address = nil, recipient.JID
	switch d.Kind {
	case store.Message:
		err := s.permit(d.Rules, d.Publisher, recipient.JID, d.Label)
		if fromService := d.Publisher == policy.DomainOf(d.Publisher); fromService && d.Rules.PeerService(d.Publisher) == nil {
			err = d.Rules.DecideHeld(recipient, d.Label).Err()
		}
		if err != nil {
			s.Audit(audit.Event{Action: "deliver", Platform: d.Publisher, Target: recipient.JID}, err)
		}
		return err == nil
	case store.TopicDeleted, store.Unsubscribed:
		d.Address = d.Item
		return true
	}
	a := s.accessTo(d.Rules, recipient.JID, s.topicAt(d.Origin))
	if d.Topic = a.topic; a.topic != nil {
		// The notice of an approval can get here before the approval is cached.
		if held, err := s.store.Affiliation(a.stored.ID, recipient.JID); err == nil {
			a.held = held
		}
	}
	switch d.Kind {
	case store.Requested:
		return a.may(policy.Moderate)
	case store.Subscribed:
		d.Address = d.Item
		return a.may(policy.Read)
	default:
		d.Delayed = true
		return a.readable().Has(d.Label)
	}
}
