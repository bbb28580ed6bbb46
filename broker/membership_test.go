package broker_test

import (
	"cmp"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func affiliate(node, name, affiliation string) string {
	return Owner("<affiliations node='%s'><affiliation jid='%s@grid.example' affiliation='%s'/></affiliations>", node, name, affiliation)
}

func manage(node, name, state string) string {
	return Owner("<subscriptions node='%s'><subscription jid='%s@grid.example' subscription='%s'/></subscriptions>", node, name, state)
}

func answer(owner *Client, node, name, allow string) {
	owner.Send("<message to='%s'>%s</message>", Service, Form("FORM_TYPE=http://jabber.org/protocol/pubsub#subscribe_authorization",
		"pubsub#node="+node, "pubsub#subscriber_jid="+name+"@grid.example", "pubsub#allow="+allow))
	owner.Sync()
}

func TestEachAffiliationGivesItsRights(t *testing.T) {
	g, owner := owned(t)
	guest := g.Login("guest")
	for affiliation, want := range map[string]string{"none": "---", "member": "r--", "publisher": "rp-", "publish-only": "-p-", "owner": "rpo", "outcast": "---"} {
		owner.Set(affiliate("own-t", "guest", affiliation))
		got := []byte("---")
		for i, request := range [][2]string{
			{"get", PubSub("<items node='own-t'/>")}, {"set", Publication("own-t", "a", Payload(""))}, {"set", configure("own-t")},
		} {
			if guest.Try(request[0], request[1]) == "ok" {
				got[i] = "rpo"[i]
			}
		}
		Equal(t, affiliation+string(got), affiliation+want)
		Equal(t, cmp.Or(Attrs(guest.Get(PubSub("<affiliations/>")), "affiliation", "affiliation"), "none"), affiliation)
	}
}

func TestOwnersListAndChangeMembers(t *testing.T) {
	g, owner := owned(t)
	Equal(t, Attrs(owner.Get(Owner("<affiliations node='own-t'/>")), "affiliation", "jid", "affiliation"),
		"consumer@grid.example=member owner@grid.example=owner provider@grid.example=publish-only")
	refused := owner.IQ("set", Service, Owner("<affiliations node='own-t'><affiliation jid='owner@grid.example' affiliation='none'/>"+
		"<affiliation jid='guest@grid.example' affiliation='member'/><affiliation jid='nobody@grid.example' affiliation='member'/></affiliations>"))
	Equal(t, Outcome(refused), "modify not-acceptable")
	Equal(t, Attrs(refused, "affiliation", "jid", "affiliation"), "owner@grid.example=owner nobody@grid.example=none")
	Equal(t, owner.Try("set", Owner("<affiliations node='own-t'><affiliation jid='guest@grid.example' affiliation='outcast'/>"+
		"<affiliation jid='Guest@grid.example' affiliation='owner'/></affiliations>")), "modify bad-request")

	guest := g.Online("guest")
	owner.Set(manage("own-t", "guest", "subscribed"))
	Equal(t, owner.Try("set", manage("own-t", "provider", "subscribed")), "modify not-acceptable")
	guest.Hears("subscription:subscribed")
	Equal(t, Attrs(owner.Get(Owner("<subscriptions node='own-t'/>")), "subscription", "jid", "subscription"), "guest@grid.example=subscribed")
	Equal(t, Attrs(guest.Get(PubSub("<subscriptions/>")), "subscription", "node", "subscription"), "own-t=subscribed")
	owner.Publish("own-t", "a")
	guest.Hears("a")
}

func TestAMemberWhoIsRemovedHearsNothingMoreNotEvenWhatWasQueued(t *testing.T) {
	for name, remove := range map[string]func(*Grid, *Client){
		"affiliation removed": func(_ *Grid, owner *Client) { owner.Set(affiliate("own-t", "consumer", "none")) },
		"made outcast":        func(_ *Grid, owner *Client) { owner.Set(affiliate("own-t", "consumer", "outcast")) },
		"unsubscribed":        func(_ *Grid, owner *Client) { owner.Set(manage("own-t", "consumer", "none")) },
		"grant narrowed":      func(g *Grid, _ *Client) { g.Grant("consumer", "subscribe t") },
	} {
		t.Run(name, func(t *testing.T) {
			g, owner := owned(t)
			g.Login("consumer").Subscribe("own-t").Close()
			owner.Publish("own-t", "queued")
			remove(g, owner)
			owner.Publish("own-t", "later")
			consumer := g.Online("consumer")
			Equal(t, consumer.Heard(), "subscription:none")

			owner.Set(affiliate("own-t", "consumer", "member"))
			Equal(t, consumer.Subscribe("own-t").Heard(), "")
		})
	}
}

func TestAuthorizeAsksTheOwnerEvenWhileItIsOffline(t *testing.T) {
	g := exchange(t)
	g.Grant("owner", "own t")
	g.Grant("guest")
	g.Topic("t", func(t *policy.Topic) { t.AccessModel, t.SendLastItem = policy.Authorize, true })
	guest := g.Login("guest")
	Equal(t, Attrs(guest.Get(discoItems("")), "item", "node"), "t")
	Equal(t, Attrs(guest.Set(subscribe(guest, "t")), "subscription", "subscription"), "pending")
	Equal(t, guest.Try("set", subscribe(guest, "t")), "auth not-authorized pending-subscription")
	Equal(t, guest.Try("get", PubSub("<items node='t'/>")), "auth not-authorized not-subscribed")
	Equal(t, strings.Join(g.Apply().Pending["t"], " "), guest.Bare)
	g.Restart()

	provider, owner, guest := g.Login("provider"), g.Online("owner"), g.Online("guest")
	provider.Publish("t", "before", "last")
	Equal(t, Field(owner.Hears("request:guest@grid.example"), "pubsub#node"), "t")
	answer(guest, "t", "guest", "1")
	Equal(t, guest.Heard(), "auth forbidden")
	answer(owner, "t", "guest", "true")
	Equal(t, guest.Heard(), "subscription:subscribed last")
	provider.Publish("t", "after")
	Equal(t, guest.Heard(), "after")
	Equal(t, guest.Items("t"), "before last after")
	Equal(t, len(g.Apply().Pending), 0)

	guest.Set(PubSub("<unsubscribe node='t' jid='%s'/>", guest.Bare))
	Equal(t, guest.Try("get", PubSub("<items node='t'/>")), "auth not-authorized not-subscribed")
	answer(owner, "t", "guest", "1")
	owner.Hears("cancel unexpected-request not-subscribed")
	guest.Subscribe("t")
	answer(owner, "t", "guest", "0")
	Equal(t, guest.Heard(), "subscription:none")
}

func TestAGrantThatAllowsSubscribingApprovesByItself(t *testing.T) {
	g, owner := owned(t, "pubsub#access_model=authorize")
	consumer, guest := g.Login("consumer"), g.Login("guest").Subscribe("own-t")
	Equal(t, Attrs(consumer.Set(subscribe(consumer, "own-t")), "subscription", "subscription"), "subscribed")
	g.Grant("guest", "subscribe own-t")
	guest.Hears("subscription:subscribed")
	owner.Publish("own-t", "a")
	guest.Hears("a")
}

func TestAnApprovalEndsWithTheAuthorizeModel(t *testing.T) {
	g, owner := owned(t, "pubsub#access_model=authorize")
	guest := g.Login("guest").Subscribe("own-t")
	answer(owner, "own-t", "guest", "1")
	guest.Hears("subscription:subscribed")
	owner.Set(configure("own-t", "pubsub#access_model=whitelist"))
	owner.Publish("own-t", "a")
	Equal(t, guest.Heard(), "subscription:none")
}

func command(node, attrs, form string) string {
	return "<command xmlns='http://jabber.org/protocol/commands' node='" + node + "' " + attrs + ">" + form + "</command>"
}

func TestAnOwnerCanAskForThePendingRequests(t *testing.T) {
	g, owner := owned(t, "pubsub#access_model=authorize")
	const node = "http://jabber.org/protocol/pubsub#get-pending"
	guest := g.Login("guest").Subscribe("own-t")
	Contains(t, Attrs(owner.Get(discoItems("http://jabber.org/protocol/commands")), "item", "node"), node)
	Equal(t, guest.Try("set", command(node, "", "")), "auth forbidden")
	form := owner.Set(command(node, "action='execute'", ""))
	Equal(t, form.Attr("status")+" "+Attrs(form, "option", "label"), "executing own-t")
	Equal(t, owner.Set(command(node, "sessionid='"+form.Attr("sessionid")+"'", Form("pubsub#node=own-t"))).Attr("status"), "completed")
	owner.Hears("request:guest@grid.example", "request:guest@grid.example")
}

func TestAnApprovedSubscriberAlwaysGetsItsNoticeAndTheLastItem(t *testing.T) {
	g, owner := owned(t, "pubsub#access_model=authorize", "pubsub#send_last_published_item=on_sub")
	owner.Publish("own-t", "last")
	guest := g.Online("guest")
	for range 30 {
		guest.Subscribe("own-t")
		owner.Set(Owner("<subscriptions node='own-t'><subscription jid='%s' subscription='subscribed'/></subscriptions>", guest.Bare))
		guest.Hears("subscription:subscribed", "last")
		guest.Set(PubSub("<unsubscribe node='own-t' jid='%s'/>", guest.Bare))
	}
}

func TestUnderAuthorizeAGrantAllowsQueryingWithoutASubscription(t *testing.T) {
	g, owner := owned(t, "pubsub#access_model=authorize")
	owner.Publish("own-t", "a")
	Equal(t, g.Login("consumer").Items("own-t"), "a")
	Equal(t, g.Login("guest").Try("get", PubSub("<items node='own-t'/>")), "auth not-authorized not-subscribed")
}
