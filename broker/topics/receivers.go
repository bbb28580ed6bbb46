package topics

import (
	"slices"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/store"
)

// ReceiverAddress is the address of the subscriptions that are pushed to a
// platform's receiver. They come from its grant, and XMPP cannot touch them.
func ReceiverAddress(platform string) string { return platform + "/" + internal + "receiver" }

// subscribeReceivers starts the subscriptions of the receivers that list a node.
func (c *change) subscribeReceivers(node string) error {
	for _, m := range c.rules.ReceiversOf(node) {
		if err := c.subscribeReceiver(m, node); err != nil {
			return err
		}
	}
	return nil
}

func (c *change) subscribeReceiver(m *policy.Member, node string) error {
	a, err := c.accessAt(m.JID, node) // without the topic, it starts when that is made
	if err != nil || !a.may(policy.Read) {
		return err
	}
	address := ReceiverAddress(m.JID)
	subs, err := c.SubscriptionsOf(m.JID, a.stored.ID)
	if err != nil || slices.ContainsFunc(subs, func(sub store.Subscription) bool { return sub.Address == address }) {
		return err
	}
	return c.SaveSubscription(store.Subscription{Topic: a.stored.ID, Address: address, Platform: m.JID, Since: a.stored.Head})
}
