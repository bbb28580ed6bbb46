package broker_test

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

const (
	white = label.TLPClear
	green = label.TLPGreen
	amber = label.TLPAmber
	red   = label.TLPRed
)

// labelled adds to exchange the platforms "high", cleared for all, and "low",
// cleared up to GREEN. Both own every topic.
func labelled(t T) *Grid {
	g := exchange(t)
	for _, p := range [][2]string{{"high", red}, {"low", green}} {
		g.Grant(p[0], "own *", "create own-*")
		g.Clear(p[0], p[1])
	}
	return g
}

// markings returns the display marking that each item of a list refers to.
func markings(list *wire.Element) string {
	const ns = "urn:xmpp:sec-label:pubsub:0"
	names := map[string]string{}
	for _, l := range list.All("urn:xmpp:sec-label:0", "securitylabel") {
		id, _ := l.Lookup(ns, "id")
		names[id] = textOf(l, "displaymarking")
	}
	var all []string
	for _, item := range Find(list, "item") {
		ref, _ := item.Lookup(ns, "label")
		all = append(all, cmp.Or(names[ref], "-"))
	}
	return fmt.Sprint(strings.Join(all, " "), " in ", len(names))
}

func TestLabelsArePlacedAsXEP0314Says(t *testing.T) {
	g := labelled(t)
	g.Topic("hidden", func(t *policy.Topic) { t.Label = g.Label(amber).ID })
	high, low := g.Login("high").Subscribe("t"), g.Login("low").Subscribe("t")
	high.PublishAs("t", "a", amber)
	high.Publish("t", "plain")
	high.PublishAs("t", "b", amber)
	high.PublishAs("t", "g", green)

	l := high.Hears("a").Child("urn:xmpp:sec-label:0", "securitylabel")
	Equal(t, textOf(l, "displaymarking")+" "+textOf(l, "esssecuritylabel")+" "+Attrs(l, "displaymarking", "fgcolor"), amber+" "+g.Label(amber).ESS+" #FFC000")
	Lacks(t, string(high.Hears("plain").Raw()), "securitylabel")
	Equal(t, markings(high.Get(PubSub("<items node='t'/>")).First()), "TLP:AMBER - TLP:AMBER TLP:GREEN in 2")
	Equal(t, markings(high.Get(discoItems("t"))), "TLP:AMBER - TLP:AMBER TLP:GREEN in 2")
	Equal(t, markings(high.Get(discoItems(""))), "TLP:AMBER - in 1")
	Equal(t, low.Heard(), "plain g")
	Equal(t, markings(low.Get(PubSub("<items node='t'/>")).First()), "- TLP:GREEN in 1")
}

func TestEverySpellingOfALabelIsReadAndAnUnknownOneRefused(t *testing.T) {
	g := exchange(t, func(g *Grid) {
		g.Policy.Labels = label.Policy{ID: "1.1", Default: "U", Labels: []label.Definition{{Name: "U", Classification: 1}, {Name: "SECRET", Classification: 4}}}
	})
	g.Clear("provider", "SECRET")
	g.Clear("consumer", "SECRET")
	provider, consumer := g.Login("provider"), g.Login("consumer").Subscribe("t")
	wrap := func(inner string) string {
		return "<securitylabel xmlns='urn:xmpp:sec-label:0'>" + inner + "</securitylabel>"
	}
	ess := func(holder, text string) string {
		return "<" + holder + "><esssecuritylabel xmlns='urn:xmpp:sec-label:ess:0'>" + text + "</esssecuritylabel></" + holder + ">"
	}
	const secret, unclassified, confidential, foreign = "MQYCAQQGASk=", "MQYCAQEGASk=", "MQYCAQMGASk=", "MQYCAQQGASo="
	for element, want := range map[string]string{
		SecurityLabel(secret):                                        "SECRET",
		SecurityLabel("\n  MQYCAQQGASk\n"):                           "SECRET",
		wrap(ess("label", foreign) + ess("equivalentlabel", secret)): "SECRET",
		wrap("<displaymarking>SECRET</displaymarking><label/>"):      "",
	} {
		provider.Set(Publication("t", "a", Payload(""), element))
		Equal(t, textOf(consumer.Hears("a"), "displaymarking"), want)
	}
	for _, element := range []string{
		SecurityLabel(confidential), SecurityLabel(foreign), SecurityLabel(""), SecurityLabel("!"), wrap(""), wrap("<label>SECRET</label>"),
		wrap("<label><icismlabel xmlns='urn:other'/></label>"), wrap(ess("label", unclassified) + ess("equivalentlabel", secret)),
		SecurityLabel(unclassified) + SecurityLabel(secret), "<securitylabel><label/></securitylabel>",
	} {
		Contains(t, element+provider.Try("set", Publication("t", "bad", Payload(""), element)), "modify bad-request")
	}
	for _, misplaced := range []string{
		Publication("t", "bad", Payload("")+SecurityLabel(secret)),
		strings.Replace(Publication("t", "bad", Payload("")), "</pubsub>", SecurityLabel(secret)+"</pubsub>", 1),
	} {
		Contains(t, provider.Try("set", misplaced), "modify bad-request")
	}
	Equal(t, consumer.Heard(), "")
}

func TestPublishingNeedsTheClearanceOfPlatformAndTopic(t *testing.T) {
	g := labelled(t)
	g.Topic("t", func(t *policy.Topic) { t.AllowedLabels, t.DefaultLabel = g.Labels(green, amber), g.Label(green).ID })
	high, low := g.Login("high"), g.Login("low")
	Equal(t, low.Try("set", Publication("t", "a", Payload(""), g.Marked(amber))), "auth forbidden insufficient-clearance")
	Equal(t, high.Try("set", Publication("t", "a", Payload(""), g.Marked(red))), "modify bad-request insufficient-clearance")
	low.Publish("t", "a")
	Equal(t, markings(low.Get(discoItems("t"))), "TLP:GREEN in 1")

	catalog := func(c *Client, to, node string) string {
		return Attrs(c.IQ("get", to, "<catalog xmlns='urn:xmpp:sec-label:catalog:2' node='"+node+"'/>"), "item", "selector", "default")
	}
	Equal(t, catalog(low, Domain, ""), "TLP:CLEAR=true TLP:GREEN=")
	Equal(t, catalog(low, Service, "t"), "TLP:GREEN=true")
	Equal(t, catalog(high, Service, "t"), "TLP:GREEN=true TLP:AMBER=")
}

func TestAHiddenTopicOrItemAnswersLikeAMissingOne(t *testing.T) {
	requests := [][2]string{
		{"get", discoInfo("x")}, {"get", discoItems("x")}, {"get", discoItems("", rsm("<after>x</after>"))}, {"get", discoItems("", rsm(""))},
		{"get", "<catalog xmlns='urn:xmpp:sec-label:catalog:2' node='x'/>"},
		{"set", PubSub("<subscribe node='x' jid='low@grid.example'/>")}, {"set", PubSub("<unsubscribe node='x' jid='low@grid.example'/>")},
		{"get", PubSub("<options node='x' jid='low@grid.example'/>")}, {"get", PubSub("<default node='x'/>")},
		{"set", Publication("x", "i", Payload(""))}, {"set", Publication("x", "i", "")}, {"get", PubSub("<items node='x'/>")}, {"set", retract("x", "i")},
		{"get", PubSub("<subscriptions node='x'/>")}, {"get", PubSub("<affiliations/>")}, {"get", PubSub("<affiliations node='x'/>")},
		{"get", Owner("<configure node='x'/>")}, {"set", configure("x")}, {"set", Owner("<delete node='x'/>")}, {"set", Owner("<purge node='x'/>")},
		{"get", Owner("<subscriptions node='x'/>")}, {"get", Owner("<affiliations node='x'/>")}, {"set", affiliate("x", "low", "owner")},
		{"set", manage("x", "low", "subscribed")},
		{"get", PubSub("<items node='t'><item id='i'/></items>")}, {"set", retract("t", "i")}, {"get", PubSub("<items node='t'/>%s", rsm("<after>i</after>"))},
		{"get", discoItems("t", rsm(""))}, {"set", PubSub("<subscribe node='t' jid='low@grid.example'/>")},
	}
	answers := func(hide bool) (all []string) {
		g := labelled(t)
		g.Topic("t", func(t *policy.Topic) { t.MaxItems, t.SendLastItem = 1, true })
		high, low := g.Login("high"), g.Authenticated("low").Bind("r")
		high.Publish("t", "seen")
		if hide {
			g.Topic("x", func(t *policy.Topic) { t.Label = g.Label(amber).ID })
			high.Publish("x", "i")
			high.PublishAs("t", "i", amber)
		}
		for _, request := range requests {
			all = append(all, string(low.IQ(request[0], Service, request[1]).Raw()))
		}
		return append(all, low.Heard())
	}
	missing := answers(false)
	for i, hidden := range answers(true) {
		Equal(t, hidden, missing[i])
	}
}

func TestAPlatformCannotDestroyWhatItCannotSee(t *testing.T) {
	g := labelled(t)
	high, low := g.Login("high"), g.Login("low")
	low.Set(create("own-t"))
	low.Subscribe("own-t")
	high.PublishAs("own-t", "i", red)
	low.Publish("own-t", "i")
	Equal(t, markings(high.Get(discoItems("own-t"))), "TLP:RED - in 1")
	first := high.Get(discoItems("own-t", rsm("<max>1</max>")))
	Equal(t, markings(high.Get(discoItems("own-t", rsm("<after>"+textOf(first, "last")+"</after>")))), "- in 0")

	low.Set(retract("own-t", "i"))
	low.Set(Owner("<purge node='own-t'/>"))
	low.Set(configure("own-t", "sec-label#clearance=Catalog:TLP:CLEAR"))
	for _, request := range []string{Owner("<delete node='own-t'/>"), configure("own-t", "pubsub#persist_items=0"), configure("own-t", "pubsub#item_expire=1"), configure("own-t", "xmppgrid#retention=1")} {
		Equal(t, low.Try("set", request), "auth forbidden")
	}
	Equal(t, markings(high.Get(discoItems("own-t"))), "TLP:RED in 1")
	high.Set(retract("own-t", "i"))
	Equal(t, low.Heard(), "i -i purge")
}

func TestLabelsCanBeSetThroughTheConfigurationForm(t *testing.T) {
	g := labelled(t)
	high, low := g.Login("high"), g.Login("low")
	for _, fields := range [][]string{
		{"sec-label#label=Catalog:TLP:RED"},
		{"sec-label#clearance=Catalog:TLP:CLEAR", "sec-label#default-label=Catalog:TLP:GREEN"},
		{"sec-label#custom-label=anything"},
	} {
		Equal(t, low.Try("set", create("own-t", fields...)), "modify not-acceptable")
	}
	high.Set(create("own-t", "sec-label#clearance=Catalog:TLP:GREEN,Catalog:TLP:AMBER", "sec-label#default-label=Catalog:TLP:AMBER"))
	Lacks(t, string(low.Get(Owner("<configure node='own-t'/>")).Raw()), "AMBER", "RED")
	low.Subscribe("own-t")
	high.Publish("own-t", "a", "b")
	Contains(t, string(high.IQ("set", Service, configure("own-t", "sec-label#clearance=Catalog:TLP:GREEN", "sec-label#default-label=")).Raw()), "2 stored items")

	high.Set(affiliate("own-t", "low", "owner"))
	Equal(t, high.Try("set", configure("own-t", "sec-label#label=Catalog:TLP:AMBER")), "modify not-acceptable")
	high.Set(affiliate("own-t", "low", "member"))
	high.Set(configure("own-t", "sec-label#label=Catalog:TLP:AMBER"))
	Equal(t, low.Heard(), "delete")
}

func TestASubscriberCanLimitItsOwnSubscription(t *testing.T) {
	g := labelled(t)
	high := g.Login("high")
	high.Set(PubSub("<subscribe node='t' jid='%s'/><options>%s</options>", high.Bare, Form("sec-label#clearance=Catalog:TLP:GREEN")))
	high.PublishAs("t", "r", red)
	high.PublishAs("t", "g", green)
	Equal(t, high.Heard(), "g")
}

func TestLosingAClearanceTakesEffectAtOnce(t *testing.T) {
	for name, lose := range map[string]func(*Grid){
		"lowered": func(g *Grid) { g.Clear("consumer", green) },
		"deleted": func(g *Grid) { g.Policy.Clearances = g.Policy.Clearances[:2]; g.Apply() },
		"outlived": func(g *Grid) {
			g.Policy.Clearances[2].ExpiresAt = time.Now().Add(100 * time.Millisecond)
			g.Apply()
			g.Audited("action", "subscription-ended", "topic", "hidden")
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := labelled(t)
			g.Topic("hidden", func(t *policy.Topic) { t.Label = g.Label(amber).ID })
			g.Clear("consumer", amber)
			high, broken := g.Login("high"), g.Login("consumer").Subscribe("t").Subscribe("hidden")
			id := broken.Managed()
			high.PublishAs("t", "queued", amber)
			high.Publish("hidden", "queued too")
			high.Send(note(broken.Address, "direct", g.Marked(amber)) + note(broken.Bare, "stored", g.Marked(amber)))
			high.Sync()
			Equal(t, broken.Items("t"), "queued")
			broken.Drop()
			live := g.Login("consumer")

			lose(g)
			high.PublishAs("t", "later", amber)
			high.Publish("t", "plain")
			Equal(t, live.Items("t"), "plain")
			resumed := g.Authenticated("consumer")
			Equal(t, resumed.Resume(id, 0).Name.Local, "resumed")
			Equal(t, Outcome(resumed.Expect("iq")), "wait resource-constraint")
			for _, c := range []*Client{resumed, live.Available()} {
				Equal(t, strings.Join(slices.Sorted(strings.FieldsSeq(c.Heard())), " "), "delete plain")
			}
		})
	}
}

func TestNarrowingAllowedLabelsPastStoredItemsNeedsConsent(t *testing.T) {
	g := labelled(t)
	high := g.Login("high")
	high.PublishAs("t", "r1", red)
	high.PublishAs("t", "r2", red)
	high.Publish("t", "plain")
	Equal(t, g.Topic("t", func(t *policy.Topic) { t.AllowedLabels = g.Labels(white) }).Excluded["t"], 2)
	Equal(t, high.Items("t"), "r1 r2 plain")
	Equal(t, len(g.Topic("t", func(t *policy.Topic) { t.PurgeExcludedItems = true }).Excluded), 0)
	g.Topic("t", func(t *policy.Topic) { t.AllowedLabels = nil })
	Equal(t, high.Items("t"), "plain")
}

func TestStoredLabelsOutlastChangesToTheCatalog(t *testing.T) {
	g := labelled(t)
	high := g.Login("high")
	high.PublishAs("t", "a", amber)
	high.PublishAs("t", "g", green)
	slices.Reverse(g.Policy.Labels.Labels)
	g.Policy.Labels.Labels[3].Name = "renamed"
	g.Apply()
	Equal(t, markings(high.Get(discoItems("t"))), "TLP:AMBER renamed in 2")
	g.Policy.Labels.Labels = slices.Delete(g.Policy.Labels.Labels, 2, 3)
	g.Apply()
	Equal(t, high.Items("t")+"|"+g.Login("consumer").Items("t"), "g|")
}

func TestLabelsOnDirectMessagesBindSenderAndRecipient(t *testing.T) {
	g := labelled(t)
	high, low := g.Online("high"), g.Online("low")
	low.Send(note(high.Bare, "up", g.Marked(red)))
	low.Hears("auth forbidden insufficient-clearance")
	for _, extra := range []string{g.Marked(red), "<forwarded xmlns='urn:xmpp:forward:0'>" + g.Marked(red) + "</forwarded>"} {
		high.Send(note(low.Bare, "down", extra))
		Lacks(t, string(high.Hears("cancel service-unavailable").Raw()), "securitylabel")
	}
	high.Send(note(low.Bare, "fine", g.Marked(green)))
	Equal(t, textOf(low.Hears("fine"), "displaymarking"), green)
}

func TestPresenceCannotCarryALabel(t *testing.T) {
	g := labelled(t)
	c := g.Login("high")
	c.Send("<presence>%s</presence>", g.Marked(red))
	Equal(t, Outcome(c.Expect("presence")), "modify bad-request insufficient-clearance")
}

func TestAnAnswerThatIsStillQueuedIsWithdrawnWithTheClearance(t *testing.T) {
	g := labelled(t)
	g.Policy.Limits.MaxStanzaSize = 16 << 20
	g.Topic("bulk")
	high := g.Login("high")
	high.PublishAs("t", "secret", red)
	flood(high, "bulk", 1, 12<<20)
	// One answer is more than the sockets hold, so the next waits in the broker.
	Must(t, high.Raw.(*net.TCPConn).SetReadBuffer(1<<16))
	high.Send("<iq type='get' id='bulk' to='%s'>%s</iq>", Service, PubSub("<items node='bulk'/>"))
	g.Audited("action", "query", "topic", "bulk")
	high.Send("<iq type='get' id='secret' to='%s'>%s</iq>", Service, PubSub("<items node='t'/>"))
	g.Audited("action", "query", "topic", "t")
	g.Clear("high", green)
	answer := high.Await(func(e *wire.Element) bool { return e.Attr("id") == "secret" })
	Equal(t, Outcome(answer), "wait resource-constraint")
}
