package session

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/audit"
	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/pubsub"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	// maxDirected bounds the addresses that a session has sent presence to.
	maxDirected = 256
	// maxPresenceSize bounds the presence that is kept for a session.
	maxPresenceSize = 10_000
)

// presence is what a session has said of itself (RFC 6121 §4). Platforms have no
// roster, so only a platform's own resources and directed presence hear of it.
type presence struct {
	// current is nil while the session is not available.
	current  *wire.Element
	priority int
	directed []string
}

func (c *session) handlePresence(rules *policy.Rules, to string, stanza *wire.Element) error {
	switch kind := stanza.Attr("type"); kind {
	case "", "unavailable":
		if to == "" {
			return c.broadcastPresence(stanza, kind == "")
		} else if to != rules.Domain && to != rules.Service {
			return c.directPresence(to, stanza, kind == "")
		}
	case "subscribe":
		var b wire.Buffer
		c.send(&slot{markup: *b.Empty("presence", "type", "unsubscribed", "id", stanza.Attr("id"), "from", policy.Bare(to), "to", c.platform)})
	case "subscribed", "unsubscribe", "unsubscribed", "probe", "error":
	default:
		return wire.StanzaErrorf("modify", "bad-request", "RFC 6121 §4.7.1 defines no presence of that type")
	}
	return nil
}

func (c *session) broadcastPresence(stanza *wire.Element, available bool) error {
	priority := 0
	if element := stanza.Child(wire.NSClient, "priority"); element != nil {
		n, err := strconv.ParseInt(strings.TrimSpace(element.Text()), 10, 8)
		if err != nil {
			return wire.StanzaErrorf("modify", "bad-request", "a priority is a number from -128 to 127")
		}
		priority = int(n)
	}
	if stanza.Child(pubsub.NSLabel, "securitylabel") != nil {
		return errMisplacedLabel
	}
	if len(stanza.Raw()) > maxPresenceSize {
		return wire.StanzaErrorf("modify", "policy-violation", "presence can be at most %d bytes long", maxPresenceSize)
	}
	c.mu.Lock()
	initial := available && c.presence.current == nil
	c.presence.priority, c.presence.current = priority, nil
	if available {
		c.presence.current = stanza
	}
	c.mu.Unlock()

	for _, other := range c.server.sessionsOf(c.platform) {
		theirs := other.currentPresence()
		if theirs != nil || other == c {
			other.offer(ownPresence(stanza, c.address, other.address))
		}
		if theirs != nil && other != c && initial {
			c.offer(ownPresence(theirs, other.address, c.address))
		}
	}
	if !available {
		c.withdrawDirected()
	}
	c.check(c.feed.SetAvailable(available && priority >= 0))
	return nil
}

func ownPresence(stanza *wire.Element, from, to string) *slot {
	var b wire.Buffer
	return &slot{markup: *b.Readdress(stanza, from, to, func(*wire.Element) bool { return false }).Close("presence")}
}

func (c *session) directPresence(to string, stanza *wire.Element, available bool) error {
	if err := c.forward(to, stanza); err != nil {
		// RFC 6121 §8.5.1 asks this for an account that does not exist, which must look like the rest.
		if refusal, ok := errors.AsType[*policy.Refusal](err); ok && refusal.Reason == policy.Unreachable {
			c.server.record(audit.Event{Action: "presence", Platform: c.platform, Target: to}, err)
			return nil
		}
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	directed := slices.DeleteFunc(c.presence.directed, func(address string) bool { return address == to })
	if c.presence.directed = directed; available {
		c.presence.directed = append(directed[max(0, len(directed)+1-maxDirected):], to)
	}
	return nil
}

func (c *session) currentPresence() *wire.Element {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.presence.current
}

// available reports whether the session takes what is sent to the bare JID. With
// a negative priority that is only presence.
func (c *session) available(forPresence bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.presence.current != nil && (forPresence || c.presence.priority >= 0)
}

func (c *session) unavailableTo(to string) *envelope {
	var b wire.Buffer
	return &envelope{
		from: c.address, to: to, name: "presence", kind: "unavailable", withdrawal: true, labels: []label.ID{0},
		markup: *b.Open("presence", "type", "unavailable", "from", c.address, "to", to),
	}
}

// withdrawPresence speaks for a session that has ended (RFC 6121 §4.5.2, §4.6.3).
func (c *session) withdrawPresence() {
	if c.currentPresence() != nil {
		for _, other := range c.server.sessionsOf(c.platform) {
			if other.address != c.address && other.currentPresence() != nil {
				other.offer(&slot{markup: c.unavailableTo(other.address).closed()})
			}
		}
	}
	c.withdrawDirected()
}

func (c *session) withdrawDirected() {
	c.mu.Lock()
	directed := c.presence.directed
	c.presence.directed = nil
	c.mu.Unlock()
	for _, to := range directed {
		_ = c.server.route(c.unavailableTo(to)) // presence is not answered with errors
	}
}
