package client

import (
	"time"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const (
	nsDelay     = "urn:xmpp:delay"
	nsAddresses = "http://jabber.org/protocol/address"
)

// EventKind says what an Event reports.
type EventKind string

// The kinds of event.
const (
	Published EventKind = "published"
	// Retracted has only the item's ID and label.
	Retracted EventKind = "retracted"
	Purged    EventKind = "purged"
	// Approved says that an owner has approved the subscription.
	Approved EventKind = "approved"
	// Ended says that the subscription was ended, or that the topic is gone.
	Ended EventKind = "ended"
)

// Event is something that happened in a topic.
type Event struct {
	Kind EventKind
	Node string
	Item
	// Delayed is when it happened, if it has waited for the platform.
	Delayed time.Time
	// Origin is the service that a chained item came from.
	Origin string
}

func readEvent(message *wire.Element) (e Event, err error) {
	what := message.Child(wire.NSPubSubEvent, "event").First()
	e.Node, e.Label = what.Attr("node"), labelName(message.Child(nsLabel, "securitylabel"))
	e.Delayed, _ = time.Parse(time.RFC3339Nano, message.Child(nsDelay, "delay").Attr("stamp")) // it is zero if there is none
	e.Origin = message.Child(nsAddresses, "addresses").First().Attr("jid")
	switch inner := what.First(); {
	case inner.Is(wire.NSPubSubEvent, "retract"):
		e.Kind, e.ID = Retracted, inner.Attr("id")
	case what.Is(wire.NSPubSubEvent, "items"):
		e.Kind = Published
		e.Item, err = readItem(inner, e.Label)
	case what.Is(wire.NSPubSubEvent, "purge"):
		e.Kind = Purged
	case what.Attr("subscription") == "subscribed":
		e.Kind = Approved
	case what.Is(wire.NSPubSubEvent, "delete"), what.Attr("subscription") == "none":
		e.Kind = Ended
	}
	return e, err
}
