package pubsub

import (
	"time"

	"github.com/xmppgrid/xmppgrid/broker/store"
	"github.com/xmppgrid/xmppgrid/broker/topics"
	"github.com/xmppgrid/xmppgrid/broker/wire"
)

// Notify writes the message that delivers an event.
func Notify(b *wire.Buffer, d *topics.Delivery) {
	if d.Kind == store.Message {
		b.Append(d.Payload)
	} else {
		b.Begin("message", "to", d.Address)
		writeEvent(b, d)
		if d.Origin != "" && d.Kind <= store.RetractedQuietly { // XEP-0253 §3
			b.Open("addresses", "xmlns", nsAddresses).Empty("address", "type", "ofrom", "jid", d.Origin).Close("addresses")
		}
		l := shownLabel(d.Rules.Catalog, d.Label, d.Marked)
		if d.Remote && d.Topic != nil {
			// A peer may have another default, and knows nothing of the topic's own label.
			l = d.Rules.Covering(d.Topic, d.Label)
		}
		if l != nil {
			WriteLabel(b, l) // XEP-0314 §6.1: on the message, not inside the items
		}
	}
	if d.Delayed {
		b.Empty("delay", "xmlns", NSDelay, "from", d.Rules.Domain, "stamp", time.UnixMicro(d.At).UTC().Format("2006-01-02T15:04:05.000000Z"))
	}
	b.Close("message")
}

// writeEvent writes all of a notification that is the same for each subscriber.
// For an item that is encoded once, apart from the payload, which is copied.
func writeEvent(b *wire.Buffer, d *topics.Delivery) {
	if (d.Kind == store.Published || d.Kind == store.LastItem) && d.Topic.DeliverPayloads && !wire.DeclaresDefault(d.Scope) {
		b.Append(d.Encoded(func() []byte {
			head := make(wire.Buffer, 0, 256)
			beginItem(openEvent(&head, d).Open("items", "node", d.Topic.Node), nsEvent, d.Event.Event)
			return *head.Raw(">")
		})).Append(d.Payload).Raw("</item></items></event>")
		return
	}
	if d.Kind == store.Requested {
		writeForm(b.Attrs("from", d.Rules.Service, "id", d.UID).Raw(">"), "form", formAuthorization, []field{
			{name: "pubsub#node", kind: "text-single", label: "Topic", values: one(d.Origin)},
			{name: "pubsub#subscriber_jid", kind: "jid-single", label: "Subscriber", values: one(d.Item)},
			{name: "pubsub#allow", kind: "boolean", label: "Allow this subscription?", values: flag(false)},
		})
		return
	}
	writeOtherEvent(openEvent(b, d), d)
	b.Close("event")
}

func openEvent(b *wire.Buffer, d *topics.Delivery) *wire.Buffer {
	return b.Attrs("from", d.Rules.Service, "id", d.UID).Raw(">").Open("event", "xmlns", nsEvent)
}

func writeOtherEvent(b *wire.Buffer, d *topics.Delivery) {
	switch d.Kind {
	case store.Published, store.LastItem:
		b.Open("items", "node", d.Topic.Node)
		if d.Topic.DeliverPayloads {
			tag := beginItem(b, nsEvent, d.Event.Event)
			b.Raw(">").Append(d.Payload).Close(tag)
		} else if d.Item != "" {
			b.Empty("item", "id", d.Item, "publisher", d.Publisher)
		}
		b.Close("items")
	case store.Retracted, store.RetractedQuietly:
		b.Open("items", "node", d.Topic.Node).Empty("retract", "id", d.Item).Close("items")
	case store.Purged:
		b.Empty("purge", "node", d.Topic.Node)
	case store.Configured:
		if b.Open("configuration", "node", d.Topic.Node); d.Topic.DeliverPayloads {
			writeForm(b, "result", formNodeConfig, fieldsOf(plainSettings(&d.Topic.TopicConfig)))
		}
		b.Close("configuration")
	case store.TopicDeleted:
		b.Empty("delete", "node", d.Origin)
	case store.Subscribed:
		b.Empty("subscription", "node", d.Origin, "jid", d.Item, "subscription", "subscribed")
	case store.Unsubscribed:
		b.Empty("subscription", "node", d.Origin, "jid", d.Item, "subscription", "none")
	}
}
