package broker_test

import (
	"strings"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func discoInfo(node string) string {
	return "<query xmlns='http://jabber.org/protocol/disco#info' node='" + node + "'/>"
}

func discoItems(node string, extra ...string) string {
	return "<query xmlns='http://jabber.org/protocol/disco#items' node='" + node + "'>" + strings.Join(extra, "") + "</query>"
}

func create(node string, fields ...string) string {
	return PubSub("<create node='%s'/><configure>%s</configure>", node, Form(fields...))
}

func configure(node string, fields ...string) string {
	return Owner("<configure node='%s'>%s</configure>", node, Form(fields...))
}

func retract(node, id string) string {
	return PubSub("<retract node='%s'><item id='%s'/></retract>", node, id)
}

func subscribe(c *Client, node string) string {
	return PubSub("<subscribe node='%s' jid='%s'/>", node, c.Bare)
}

// owned starts a grid in which "owner" has created the topic "own-t" over XMPP.
func owned(t *testing.T, fields ...string) (*Grid, *Client) {
	g := exchange(t)
	g.Grant("owner", "create own-*")
	g.Grant("guest")
	owner := g.Login("owner")
	owner.Set(create("own-t", fields...))
	return g, owner
}

func TestTheWorkflowOfRFC8600(t *testing.T) {
	g := exchange(t)
	g.Topic("private")
	g.Grant("provider", "create MILEHost")
	g.Grant("consumer", "subscribe MILE*")
	provider, consumer := g.Login("provider"), g.Login("consumer")
	provider.Set(PubSub("<create node='MILEHost'/>"))
	Equal(t, Attrs(consumer.Get(discoItems("")), "item", "jid", "node"), Service+"=MILEHost")
	info := consumer.Get(discoInfo("MILEHost"))
	Equal(t, Attrs(info, "identity", "category", "type"), "pubsub=leaf")
	Equal(t, Field(info, "FORM_TYPE")+" "+Field(info, "pubsub#type"), "http://jabber.org/protocol/pubsub#meta-data "+iodefNS)
	Equal(t, Attrs(consumer.Set(subscribe(consumer, "MILEHost")), "subscription", "node", "subscription"), "MILEHost=subscribed")

	id := Attrs(provider.Set(PubSub("<publish node='MILEHost'><item>%s</item></publish>", Payload(""))), "item", "id")
	Equal(t, consumer.Hears(id).Attr("from"), Service)
	Equal(t, consumer.Items("MILEHost"), id)
	consumer.Set(PubSub("<unsubscribe node='MILEHost' jid='%s'/>", consumer.Bare))
	provider.Publish("MILEHost", "unheard")
	Equal(t, consumer.Heard(), "")
}

func TestTheServiceAdvertisesExactlyWhatWorks(t *testing.T) {
	features := strings.ReplaceAll(Attrs(exchange(t).Login("consumer").Get(discoInfo("")), "feature", "var"), "http://jabber.org/protocol/", "")
	Equal(t, strings.ReplaceAll(features, "pubsub#", "#"), "disco#info disco#items urn:xmpp:ping rsm commands jabber:x:data urn:xmpp:sec-label:0 "+
		"urn:xmpp:sec-label:catalog:2 urn:xmpp:sec-label:pubsub:0 pubsub #access-whitelist #config-node #config-node-max #create-and-configure "+
		"#create-nodes #delete-items #delete-nodes #get-pending #instant-nodes #item-ids #manage-subscriptions #member-affiliation #meta-data "+
		"#modify-affiliations #multi-items #outcast-affiliation #persistent-items #publish #publish-only-affiliation #publish-options "+
		"#publisher-affiliation #purge-nodes #retract-items #retrieve-affiliations #retrieve-default #retrieve-default-sub #retrieve-items "+
		"#retrieve-subscriptions #rsm #subscribe #subscription-notifications #subscription-options")
}

func TestRequestsAreRefusedAsXEP0060Says(t *testing.T) {
	g, owner := owned(t)
	provider, consumer, guest := g.Login("provider"), g.Login("consumer"), g.Login("guest")
	owner.Publish("own-t", "owners")
	for _, c := range []struct {
		who              *Client
		kind, body, want string
	}{
		{provider, "set", subscribe(provider, "t"), "cancel not-allowed closed-node"},
		{provider, "get", PubSub("<items node='t'/>"), "cancel not-allowed closed-node"},
		{consumer, "set", Publication("t", "a", Payload("")), "auth forbidden"},
		{consumer, "set", subscribe(provider, "t"), "modify bad-request invalid-jid"},
		{consumer, "set", subscribe(consumer, "missing"), "cancel item-not-found"},
		{consumer, "set", PubSub("<subscribe node='t'/>"), "modify bad-request jid-required"},
		{consumer, "set", PubSub("<subscribe jid='%s'/>", consumer.Bare), "modify bad-request nodeid-required"},
		{consumer, "set", PubSub("<unsubscribe node='t' jid='%s'/>", consumer.Bare), "cancel unexpected-request not-subscribed"},
		{consumer, "set", PubSub("<unsubscribe node='t' jid='%s'/>", provider.Bare), "auth forbidden"},
		{consumer, "get", PubSub("<options node='t' jid='%s'/>", consumer.Bare), "cancel unexpected-request not-subscribed"},
		{consumer, "get", PubSub("<items node='t' max_items='x'/>"), "modify bad-request"},
		{consumer, "get", PubSub(""), "modify bad-request"},
		{guest, "get", discoInfo("t"), "cancel item-not-found"},
		{provider, "set", PubSub("<publish node='t'/>"), "modify bad-request item-required"},
		{provider, "set", PubSub("<publish><item/></publish>"), "modify bad-request nodeid-required"},
		{provider, "set", Publication("t", strings.Repeat("i", 1024), Payload("")), "modify not-acceptable"},
		{provider, "set", PubSub("<retract node='t'/>"), "modify bad-request item-required"},
		{provider, "set", retract("t", "missing"), "cancel item-not-found"},
		{provider, "set", retract("own-t", "owners"), "auth forbidden"},
		{provider, "set", Owner("<purge node='t'/>"), "auth forbidden"},
		{provider, "set", Owner("<delete node='own-t'/>"), "auth forbidden"},
		{provider, "get", Owner("<configure node='own-t'/>"), "auth forbidden"},
		{provider, "get", Owner("<subscriptions node='own-t'/>"), "auth forbidden"},
		{provider, "get", Owner("<affiliations node='own-t'/>"), "auth forbidden"},
		{provider, "set", PubSub("<create/>"), "auth forbidden"},
		{owner, "set", create("other"), "auth forbidden"},
		{owner, "set", create("own-t"), "cancel conflict"},
		{owner, "set", create("own-2", "pubsub#access_model=open"), "modify not-acceptable unsupported-access-model"},
		{owner, "set", create("own-2", "pubsub#node_type=collection"), "cancel feature-not-implemented unsupported"},
		{owner, "set", create("own-2", "FORM_TYPE=other"), "modify bad-request"},
		{owner, "set", configure("own-t", "pubsub#max_items=-1"), "modify not-acceptable"},
		{owner, "set", configure("own-t", "pubsub#persist_items=maybe"), "modify not-acceptable"},
		{owner, "set", Owner("<delete node='own-2'/>"), "cancel item-not-found"},
	} {
		Equal(t, c.body+": "+c.who.Try(c.kind, c.body), c.body+": "+c.want)
	}
}

func TestCreatingAndConfiguringATopic(t *testing.T) {
	g, owner := owned(t, "pubsub#title=First", "pubsub#notify_config=1", "pubsub#unheard_of=1")
	Equal(t, strings.HasPrefix(Attrs(owner.Set(PubSub("<create/>")), "create", "node"), "own-"), true)
	defaults := owner.Get(Owner("<default/>"))
	Equal(t, Field(defaults, "pubsub#access_model")+" "+Field(defaults, "pubsub#max_items"), "whitelist 10000")

	consumer := g.Login("consumer").Subscribe("own-t")
	owner.Publish("own-t", "a", "b", "c")
	owner.Set(configure("own-t", "pubsub#max_items=2", "pubsub#title=Second"))
	Equal(t, Field(consumer.Hears("a", "b", "c", "configuration"), "pubsub#title"), "Second")
	owner.Set(configure("own-t", "pubsub#max_items=max"))
	Equal(t, consumer.Items("own-t"), "b c")

	g.Restart()
	owner = g.Login("owner")
	form := Find(owner.Get(Owner("<configure node='own-t'/>")), "x")[0]
	Equal(t, Field(form, "pubsub#title")+" "+Field(form, "pubsub#max_items"), "Second max")
	owner.Set(Owner("<configure node='own-t'>%s</configure>", strings.Replace(string(form.Raw()), "type='form'", "type='submit'", 1)))
	Equal(t, string(Find(owner.Get(Owner("<configure node='own-t'/>")), "x")[0].Raw()), string(form.Raw()))
}

func TestReplacingRetractingPurgingAndDeleting(t *testing.T) {
	g, owner := owned(t)
	provider, consumer := g.Login("provider"), g.Login("consumer").Subscribe("own-t")
	provider.Publish("own-t", "a", "b", "c", "d")
	provider.Set(Publication("own-t", "a", Payload("second")))
	Equal(t, consumer.Items("own-t"), "b c d a")
	Contains(t, string(consumer.Get(PubSub("<items node='own-t' max_items='1'/>")).Raw()), "second")

	provider.Set(retract("own-t", "b"))
	owner.Set(PubSub("<retract node='own-t' notify='false'><item id='c'/></retract>"))
	Equal(t, consumer.Items("own-t"), "d a")
	owner.Set(Owner("<purge node='own-t'/>"))
	Equal(t, consumer.Items("own-t"), "")
	Equal(t, consumer.Heard(), "a b c d a -b purge")

	provider.Publish("own-t", "e")
	consumer.Hears("e")
	owner.Set(Owner("<delete node='own-t'/>"))
	owner.Set(create("own-t"))
	provider.Publish("own-t", "f")
	Equal(t, consumer.Heard(), "delete")
	Equal(t, consumer.Items("own-t"), "f")
}

func TestTransientAndPayloadlessTopics(t *testing.T) {
	g, owner := owned(t, "pubsub#persist_items=0")
	consumer := g.Login("consumer").Subscribe("own-t")
	owner.Publish("own-t", "a")
	Contains(t, string(consumer.Hears("a").Raw()), "IODEF")
	for kind, request := range map[string]string{"get": PubSub("<items node='own-t'/>"), "set": retract("own-t", "a")} {
		Equal(t, owner.Try(kind, request), "cancel feature-not-implemented unsupported")
	}

	owner.Set(configure("own-t", "pubsub#deliver_payloads=0"))
	Equal(t, owner.Try("set", Publication("own-t", "b", "")), "modify bad-request item-forbidden")
	owner.Set(PubSub("<publish node='own-t'/>"))
	consumer.Hears("items")

	owner.Set(configure("own-t", "pubsub#persist_items=1"))
	owner.Publish("own-t", "c")
	Lacks(t, string(consumer.Hears("c").Raw()), "IODEF")
	Contains(t, string(consumer.Get(PubSub("<items node='own-t'/>")).Raw()), "IODEF")
}

func TestItemsExpire(t *testing.T) {
	g := exchange(t)
	consumer := g.Login("consumer")
	g.Topic("t", func(t *policy.Topic) { t.ItemExpiry = time.Hour })
	g.Login("provider").Publish("t", "a")
	Equal(t, consumer.Items("t"), "a")
	g.Topic("t", func(t *policy.Topic) { t.ItemExpiry, t.SendLastItem = time.Microsecond, true })
	Equal(t, consumer.Subscribe("t").Heard(), "")
	Equal(t, consumer.Items("t"), "")
}

func TestTheLastPublishedItemFollowsTheSubscription(t *testing.T) {
	g, owner := owned(t, "pubsub#send_last_published_item=on_sub")
	owner.Publish("own-t", "a", "b")
	consumer := g.Login("consumer").Subscribe("own-t")
	Equal(t, Attrs(consumer.Hears("b"), "delay", "from"), Domain)
	Equal(t, consumer.Subscribe("own-t").Heard(), "")
}

func TestPublishOptionsArePreconditions(t *testing.T) {
	_, owner := owned(t, "pubsub#max_items=5")
	for field, want := range map[string]string{
		"pubsub#access_model=whitelist": "ok",
		"pubsub#persist_items=true":     "ok",
		"pubsub#max_items=6":            "cancel conflict precondition-not-met",
		"pubsub#access_model=open":      "cancel conflict precondition-not-met",
		"unknown=1":                     "cancel conflict precondition-not-met",
	} {
		request := PubSub("<publish node='own-t'><item>%s</item></publish><publish-options>%s</publish-options>", Payload(""), Form(field))
		Equal(t, field+owner.Try("set", request), field+want)
	}
}

func TestSubscriptionOptions(t *testing.T) {
	g := exchange(t)
	provider, consumer := g.Login("provider"), g.Login("consumer")
	Equal(t, Field(consumer.Get(PubSub("<default/>")), "pubsub#deliver"), "1")
	consumer.Set(PubSub("<subscribe node='t' jid='%s'/><options>%s</options>", consumer.Bare, Form("pubsub#deliver=0")))
	provider.Publish("t", "muted")
	Equal(t, consumer.Heard(), "")
	Equal(t, Field(consumer.Get(PubSub("<options node='t' jid='%s'/>", consumer.Bare)), "pubsub#deliver"), "0")

	options := func(field string) string {
		return PubSub("<options node='t' jid='%s'>%s</options>", consumer.Bare, Form(field))
	}
	Equal(t, consumer.Try("set", options("pubsub#deliver=often")), "modify bad-request invalid-options")
	consumer.Set(options("pubsub#deliver=1"))
	provider.Publish("t", "heard")
	Equal(t, consumer.Heard(), "heard")

	for i := range 15 {
		consumer.Set(PubSub("<subscribe node='t' jid='%s/%d'/>", consumer.Bare, i))
	}
	Equal(t, consumer.Try("set", PubSub("<subscribe node='t' jid='%s/more'/>", consumer.Bare)), "wait policy-violation too-many-subscriptions")
}

func TestADeclaredTopicCannotBeChangedOverXMPP(t *testing.T) {
	g := exchange(t)
	g.Grant("owner", "own t")
	owner := g.Login("owner")
	for _, request := range []string{configure("t", "pubsub#title=x"), Owner("<delete node='t'/>"), affiliate("t", "consumer", "outcast")} {
		answer := owner.IQ("set", Service, request)
		Equal(t, Outcome(answer), "cancel not-allowed")
		Contains(t, string(answer.Raw()), "the-resource")
	}
	g.Login("provider").Publish("t", "a", "b")
	owner.Set(retract("t", "a"))
	owner.Set(Owner("<purge node='t'/>"))
}

func TestDeclaringATopicAdoptsItsItemsAndDropsTheRightsItsOwnerGave(t *testing.T) {
	g, owner := owned(t)
	owner.Set(affiliate("own-t", "guest", "member"))
	owner.Publish("own-t", "a")
	guest, consumer := g.Login("guest").Subscribe("own-t"), g.Login("consumer").Subscribe("own-t")
	g.Topic("own-t")
	Equal(t, guest.Heard(), "subscription:none")
	Equal(t, owner.Try("set", Publication("own-t", "b", Payload(""))), "auth forbidden")
	g.Login("provider").Publish("own-t", "c")
	Equal(t, consumer.Items("own-t"), "a c")
	Equal(t, consumer.Heard()+guest.Heard(), "c")
}
