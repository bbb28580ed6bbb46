package broker_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

const (
	chaining   = "http://jabber.org/protocol/pubsub#chaining"
	unchaining = "https://xmppgrid.dev/protocol/unchaining"
)

func from(service string, nodes ...string) func(*policy.Topic) {
	return func(t *policy.Topic) {
		t.ChainFrom = nil
		for _, node := range nodes {
			t.ChainFrom = append(t.ChainFrom, policy.Source{Service: service, Node: node})
		}
	}
}

func chain(local, service, remote string) string {
	return command(chaining, "sessionid='s'", Form("FORM_TYPE="+chaining, "local-node="+local, "remote-service="+service, "remote-node="+remote))
}

func chainsOf(c *Client) string { return Attrs(c.Set(command(unchaining, "", "")), "option", "label") }

func awaitChain(g *Grid, node, trouble string) {
	g.Helper()
	g.AwaitState(func(s admin.State) bool {
		chains := s.Chains[node]
		return len(chains) == 1 && strings.Contains(chains[0].Trouble, trouble) && (trouble == "") == (chains[0].Trouble == "")
	})
}

func TestAChainCarriesIDsBytesLabelsAndRetractions(t *testing.T) {
	f := federate(t, green)
	f.theirs.Grant(Service, "subscribe t")
	f.theirs.Clear(Service, green)
	f.ours.Clear("consumer", green)
	for service, source := range map[string]*Grid{Service: f.ours, partnerService: f.theirs} {
		source.Clear("provider", green)
		f.ours.Topic(service, from(service, "t"))
		awaitChain(f.ours, service, "")
		consumer, provider := f.ours.Login("consumer").Subscribe(service), source.Login("provider")
		payload := Payload("<a  b=\"&#65;\"></a >")
		provider.Set(Publication("t", "a", payload, source.Marked(green)))
		message := consumer.Hears("a")
		Equal(t, string(Find(message, "item")[0].Inner()), payload)
		Equal(t, Attrs(message, "address", "type", "jid")+" "+textOf(message, "displaymarking"), "ofrom="+service+" "+green)
		Equal(t, consumer.Items(service), "a")
		provider.Set(PubSub("<retract node='t' notify='false'><item id='a'/></retract>"))
		Eventually(t, func() error {
			return map[string]error{"a": errors.New("the item is still there")}[consumer.Items(service)]
		})
		provider.Publish("t", "b")
		provider.Set(retract("t", "b"))
		Contains(t, Describe(consumer.Await(func(e *wire.Element) bool { return Describe(e) == "-b" })), "-b")
	}
}

func TestTheSourcesLabelFollowsItsItemsAndADisallowedOneIsDropped(t *testing.T) {
	f := federate(t, green, amber)
	f.theirs.Grant(Service, "subscribe t")
	f.theirs.Clear(Service, amber)
	f.ours.Grant("cleared", "subscribe *")
	f.ours.Clear("cleared", red)
	for service, source := range map[string]*Grid{Service: f.ours, partnerService: f.theirs} {
		source.Clear("provider", amber)
		source.Topic("t", func(t *policy.Topic) { t.Label = source.Label(green).ID })
		f.ours.Topic(service, from(service, "t"), func(t *policy.Topic) { t.AllowedLabels = source.Labels(white, green) })
		awaitChain(f.ours, service, "")
		cleared, uncleared, provider := f.ours.Login("cleared").Subscribe(service), f.ours.Login("consumer").Subscribe(service), source.Login("provider")
		provider.PublishAs("t", "amber", amber)
		provider.Publish("t", "plain")
		Equal(t, textOf(cleared.Hears("plain"), "displaymarking"), green)
		Equal(t, uncleared.Heard()+uncleared.Items(service), "")
		f.ours.Audited("action", "repeat", "topic", service, "item", "amber", "refused", "label-excluded")
	}
}

func TestChainingByCommandPassesOnOnlyWhatItsCreatorMayRead(t *testing.T) {
	g, owner := owned(t)
	g.Clear("provider", red)
	g.Clear("consumer", red)
	Contains(t, Attrs(owner.Get(discoItems("http://jabber.org/protocol/commands")), "item", "node"), chaining, unchaining)
	Equal(t, Attrs(owner.Set(command(chaining, "action='execute'", "")), "field", "var"), "FORM_TYPE local-node remote-service remote-node")
	consumer, provider := g.Login("consumer").Subscribe("own-t"), g.Login("provider")
	Equal(t, consumer.Try("set", chain("own-t", Service, "t")), "auth forbidden")
	Equal(t, owner.Try("set", chain("own-t", Service, "t")), "cancel not-allowed closed-node")
	Equal(t, owner.Try("set", chain("own-t", "far.example", "t")), "modify not-acceptable")
	Equal(t, owner.Try("set", chain("", Service, "t")), "modify bad-request bad-payload")

	for _, end := range []func(){
		func() { owner.Set(command(unchaining, "", Form("chains="+chainsOf(owner)))) },
		func() { g.Grant("owner", "create own-*") },
	} {
		g.Grant("owner", "create own-*", "subscribe t")
		Equal(t, owner.Set(chain("own-t", Service, "t")).Attr("status"), "completed")
		Equal(t, chainsOf(owner), "local-node=own-t&remote-node=t&remote-service="+Service)
		provider.PublishAs("t", "red", red)
		provider.Publish("t", "a")
		consumer.Hears("a")
		end()
		provider.Publish("t", "after its end")
		Equal(t, chainsOf(owner), "")
	}
	g.Restart()
	Equal(t, g.Login("consumer").Items("own-t"), "a")
}

func TestChainingByCommandFromAPeerUsesTheCreatorsOwnRightsThere(t *testing.T) {
	f := federate(t)
	f.ours.Grant("owner", "create own-*")
	f.theirs.Grant(Service, "subscribe t") // which is for declared chains, and not the owner's to borrow
	owner := f.ours.Online("owner")
	owner.Set(create("own-t"))
	Equal(t, owner.Try("set", chain("own-t", partnerService, "t")), "cancel not-allowed")
	Equal(t, chainsOf(owner), "")

	f.theirs.Grant(owner.Bare, "subscribe t")
	owner.Set(chain("own-t", partnerService, "t"))
	consumer := f.ours.Login("consumer").Subscribe("own-t")
	f.theirs.Login("provider").Publish("t", "a")
	consumer.Hears("a")
	f.theirs.Grant(owner.Bare)
	f.ours.Audited("action", "chain-ended", "platform", owner.Bare, "target", partnerService+" t")
	Eventually(t, func() error {
		return map[bool]error{true: errors.New("the chain is still there")}[chainsOf(owner) != ""]
	})
}

func TestChainsSurviveRestartsAndRepeatNothingTwice(t *testing.T) {
	f := federate(t)
	f.ours.Topic("copy", from(partnerService, "t"))
	awaitChain(f.ours, "copy", "refuses the subscription")
	f.theirs.Grant(Service, "subscribe t")
	awaitChain(f.ours, "copy", "")
	consumer := f.ours.Login("consumer").Subscribe("copy")
	consumer.Deaf = true

	f.toTheirs.Stall() // their events arrive, and our confirmations do not
	provider := f.theirs.Login("provider")
	provider.Publish("t", "a", "b")
	consumer.Hears("a", "b")
	f.ours.Stop()
	provider.Publish("t", "c")
	f.theirs.Restart()
	f.toTheirs.Restore()
	f.ours.Restart()
	f.theirs.Login("provider").Publish("t", "d")
	f.ours.Online("consumer").Hears("a", "b", "c", "d")

	f.ours.Topic("copy", from(partnerService))
	f.theirs.Audited("action", "unsubscribe", "platform", Service)
}

func TestACycleDoesNotLoop(t *testing.T) {
	f := federate(t)
	f.ours.Grant(partnerService, "subscribe *")
	f.theirs.Grant(Service, "subscribe *")
	f.ours.Topic("near", from(Service, "t"))
	f.theirs.Topic("t", from(Service, "near"))
	f.ours.Topic("t", func(t *policy.Topic) {
		t.ChainFrom = []policy.Source{{Service: partnerService, Node: "t"}, {Service: Service, Node: "near"}}
	})
	awaitChain(f.theirs, "t", "")
	f.theirs.Audited("action", "subscribe", "platform", Service, "refused", "<nil>")
	readers := []*Client{f.ours.Login("consumer").Subscribe("t"), f.ours.Login("consumer").Subscribe("near"), f.theirs.Login("consumer").Subscribe("t")}

	ours, theirs := f.ours.Login("provider"), f.theirs.Login("provider")
	for _, step := range []struct {
		do   func()
		word string
	}{
		{func() { ours.Publish("t", "a") }, "a"}, {func() { theirs.Publish("t", "b") }, "b"},
		{func() { ours.Set(retract("t", "a")) }, "-a"}, {func() { ours.Publish("near", "c") }, "c"},
	} {
		step.do()
		for _, reader := range readers {
			reader.Hears(step.word)
		}
	}
	awaitCaughtUp := func(g *Grid) {
		Eventually(t, func() error {
			for _, reader := range readers {
				Equal(t, reader.Heard(), "")
			}
			activity, err := g.Broker.Activity()
			return errors.Join(err, map[bool]error{true: fmt.Errorf("%v", activity)}[len(activity.Backlogs) > 0])
		})
	}
	awaitCaughtUp(f.ours)
	awaitCaughtUp(f.theirs)
}

func TestEventsFromAnyoneButTheSourceAreIgnored(t *testing.T) {
	f := federate(t)
	f.theirs.Grant(Service, "subscribe t")
	f.ours.Grant(analyst, "subscribe copy")
	f.ours.Topic("copy", from(partnerService, "t"))
	awaitChain(f.ours, "copy", "")
	consumer, provider := f.ours.Login("consumer").Subscribe("copy"), f.ours.Login("provider")
	provider.Publish("copy", "ours")
	item := func(id string) string {
		return "<item id='" + id + "' publisher='provider@grid.example'>" + Payload("") + "</item>"
	}

	provider.Send(peerEvent(partnerService, "t", item("from a local platform")))
	provider.Sync()
	domain := f.streamFrom(partner, f.theirs.Server).External()
	domain.Send(peerEvent(analyst, "t", item("from a remote platform")) + peerEvent(partner, "t", item("from the domain")))
	f.ours.Audited("action", "repeat", "target", partner+" t")
	service := f.streamFrom(partnerService, f.theirs.Server).External()
	service.Send(peerEvent(partnerService, "other", item("from another node")) + peerEvent(partnerService, "t", "<retract id='ours'/>") +
		peerEvent(partnerService, "t", item("real")) + peerEvent(partnerService, "t", item("real")) + peerEvent(partnerService, "t", item("last")))
	Equal(t, Attrs(consumer.Hears("ours", "real", "last"), "item", "publisher"), partnerService)
}

func TestAChainLetsNobodyDestroyWhatTheyCannotSee(t *testing.T) {
	f := federate(t, green, amber, red)
	f.theirs.Grant(Service, "subscribe t")
	f.theirs.Clear(Service, red)
	f.ours.Clear("consumer", red)
	for service, source := range map[string]*Grid{Service: f.ours, partnerService: f.theirs} {
		source.Grant("low", "publish t")
		source.Clear("provider", red)
		f.ours.Topic(service, from(service, "t"))
		awaitChain(f.ours, service, "")
		consumer, high, low := f.ours.Login("consumer").Subscribe(service), source.Login("provider"), source.Login("low")
		high.PublishAs("t", "i", red)
		low.Publish("t", "i")
		low.Set(retract("t", "i"))
		consumer.Hears("i", "i", "-i")
		Equal(t, markings(consumer.Get(discoItems(service))), "TLP:RED in 1")
		high.Set(retract("t", "i"))
		consumer.Hears("-i")
		Equal(t, consumer.Items(service), "")
	}
}

func peerEvent(sender, node, content string) string {
	return fmt.Sprintf("<message from='%s' to='%s'><event xmlns='%s'><items node='%s'>%s</items></event></message>", sender, Service, wire.NSPubSubEvent, node, content)
}

func TestASourceWithoutLabelsGetsTheTopicsDefaultAndRetractsOnlyItsOwn(t *testing.T) {
	f := federate(t)
	f.theirs.Grant(Service, "subscribe t")
	f.ours.Clear("consumer", red)
	f.ours.Topic("copy", func(t *policy.Topic) {
		t.DefaultLabel, t.ChainFrom = f.ours.Label(amber).ID, []policy.Source{{Service: partnerService, Node: "t"}, {Service: Service, Node: "t"}}
	})
	consumer := f.ours.Login("consumer").Subscribe("copy")
	f.ours.Login("provider").Publish("t", "ours")
	consumer.Hears("ours")
	f.ours.Clear("provider", amber)
	f.ours.Login("provider").Publish("copy", "amber")
	consumer.Hears("amber")

	service := f.streamFrom(partnerService, f.theirs.Server).External()
	service.Send(peerEvent(partnerService, "t", "<item id='amber'>"+Payload("")+"</item><retract id='amber'/>"))
	service.Send(peerEvent(partnerService, "t", "<retract id='ours'/><item id='theirs'>"+Payload("")+"</item><retract id='theirs'/>"))
	Equal(t, textOf(consumer.Hears("theirs"), "displaymarking"), amber)
	consumer.Hears("-theirs")
	Equal(t, consumer.Items("copy"), "ours amber")
}

func TestAPayloadThatUsesTheStreamsOwnPrefixPassesAlongAChain(t *testing.T) {
	g := exchange(t)
	g.Topic("copy", from(Service, "t"))
	consumer := g.Login("consumer").Subscribe("copy")
	g.Login("provider").Set(Publication("t", "a", Payload("<stream:x/>")))
	Contains(t, string(consumer.Hears("a").Raw()), "xmlns:stream='"+wire.NSStream+"'", Payload("<stream:x/>"))
}

func TestARetractionOrADowngradeReachesAnItemUnderAnotherLabel(t *testing.T) {
	f := federate(t, green, amber, red)
	f.theirs.Grant(Service, "subscribe t")
	f.theirs.Clear(Service, red)
	f.ours.Grant("cleared", "subscribe *")
	f.ours.Clear("cleared", red)
	for service, source := range map[string]*Grid{Service: f.ours, partnerService: f.theirs} {
		source.Grant("low", "publish t")
		source.Clear("provider", red)
		f.ours.Topic(service, from(service, "t"), func(t *policy.Topic) { t.LabelFromPayload = true })
		awaitChain(f.ours, service, "")
		cleared, uncleared := f.ours.Login("cleared").Subscribe(service), f.ours.Login("consumer").Subscribe(service)
		low, high := source.Login("low"), source.Login("provider")
		low.Set(Publication("t", "raised", Payload("<Incident restriction='red'/>")))
		low.Set(retract("t", "raised"))
		high.PublishAs("t", "lowered", red)
		high.PublishAs("t", "lowered", green)
		high.Set(retract("t", "lowered"))
		cleared.Hears("raised", "-raised", "lowered", "lowered", "-lowered")
		Equal(t, cleared.Items(service)+uncleared.Heard(), "")
	}
}
