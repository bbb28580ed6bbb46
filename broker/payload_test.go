package broker_test

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

const iodefNS = "urn:ietf:params:xml:ns:iodef-2.0"

// bothWays returns an item as a notification and as a query carry it.
func bothWays(consumer *Client, node, id string) []*wire.Element {
	consumer.Helper()
	return []*wire.Element{Find(consumer.Hears(id), "item")[0], Find(consumer.Get(PubSub("<items node='%s'><item id='%s'/></items>", Escape(node), Escape(id))), "item")[0]}
}

func TestPayloadBytesAreUntouched(t *testing.T) {
	g := exchange(t)
	consumer := g.Login("consumer").Subscribe("t")
	payload := "<i:IODEF-Document  b = \"&#x41;'\"\r\n a='1' xmlns:i=\"" + iodefNS + "\"><![CDATA[<&>]]>&gt;é😀<i:e></i:e ><i:e /></i:IODEF-Document>"
	g.Login("provider").Set(Publication("t", "a", payload))
	for _, item := range bothWays(consumer, "t", "a") {
		Equal(t, string(item.Inner()), payload)
		Equal(t, item.Attr("publisher"), "provider@grid.example")
	}
}

func TestInheritedNamespacesKeepTheirMeaning(t *testing.T) {
	g := exchange(t)
	g.Clear("provider", "TLP:GREEN")
	g.Clear("consumer", "TLP:GREEN")
	consumer := g.Login("consumer").Subscribe("t")
	provider := g.Dial()
	provider.StreamAttrs = "xmlns:s='urn:stream' xmlns:o='urn:overridden'"
	provider.StartTLS(g.Keys["provider"]).External().Bind("")

	const ps = "http://jabber.org/protocol/pubsub"
	for id, c := range map[string]struct{ request, want string }{
		"prefixes": {
			"<pubsub xmlns='" + ps + "'><publish node='t'><item id='prefixes' xmlns:o='urn:item'><i:D xsi:type='t:Kind'><s:a/><o:b/><slps:c/></i:D></item>%s</publish></pubsub>",
			"urn:stream urn:item urn:not-labels",
		},
		"default": {
			"<ps:pubsub xmlns:ps='" + ps + "' xmlns='" + iodefNS + "'><ps:publish node='t'><ps:item id='default'><D xsi:type='t:Kind'><a/></D></ps:item>%s</ps:publish></ps:pubsub>",
			iodefNS,
		},
		"accidental default": {
			"<pubsub xmlns='" + ps + "'><publish node='t'><item id='accidental default'><i:D xsi:type='t:Kind'><a/></i:D></item>%s</publish></pubsub>",
			ps,
		},
	} {
		provider.Send("<iq type='set' id='1' to='%s' xmlns:i='%s' xmlns:xsi='urn:xsi' xmlns:t='urn:types' xmlns:slps='urn:not-labels'>%s</iq>",
			Service, iodefNS, fmt.Sprintf(c.request, g.Marked("TLP:GREEN")))
		Equal(t, Outcome(provider.Expect("iq")), "ok")
		for _, item := range bothWays(consumer, "t", id) {
			document, err := wire.Standalone(item.First().Raw(), item.First().UsedInherited())
			Must(t, err)
			root, err := wire.Parse(document)
			Must(t, err)
			var spaces []string
			for _, child := range root.Children {
				spaces = append(spaces, child.Name.Space)
			}
			Equal(t, root.Name.Space+" "+strings.Join(spaces, " "), iodefNS+" "+c.want)
			Contains(t, string(document), "xmlns:t='urn:types'")
		}
	}
}

func TestNamesWithMarkupStayText(t *testing.T) {
	g := exchange(t)
	const awkward = `a'"<b/>&amp;]]>`
	g.Topic(awkward, func(t *policy.Topic) { t.Title = awkward })
	consumer := g.Authenticated("consumer").Bind(awkward)
	consumer.Set(PubSub("<subscribe node='%s' jid='%s'/>", Escape(awkward), Escape(consumer.Address)))
	g.Login("provider").Publish(awkward, awkward)
	message := consumer.Hears(awkward)
	Equal(t, message.Attr("to")+Attrs(message, "items", "node"), consumer.Address+awkward)
	Equal(t, consumer.Items(awkward), awkward)
	Equal(t, Attrs(consumer.Get(discoItems("")), "item", "node", "name"), awkward+"="+awkward+" t=")
	Equal(t, Field(consumer.Get(discoInfo(Escape(awkward))), "pubsub#title"), awkward)
	g.Audited("action", "publish", "topic", awkward, "item", awkward)
}

func TestAPayloadMustBeOfTheTopicsType(t *testing.T) {
	g := exchange(t)
	provider := g.Login("provider")
	json := func(text string) string { return "<json xmlns='urn:xmpp:json:0'>" + text + "</json>" }
	token := func(events string) string {
		return string(payload.SET.Contain("e30." + base64.RawURLEncoding.EncodeToString([]byte(`{"events":`+events+`}`)) + "."))
	}
	const invalid = "modify bad-request invalid-payload"
	for _, c := range []struct {
		kind          payload.Type
		content, want string
	}{
		{payload.IODEF, json("{}"), invalid},
		{payload.IODEF, "<IODEF-Document/>", invalid},
		{payload.IODEF, Payload("") + Payload(""), invalid},
		{payload.IODEF, "text", invalid},
		{payload.IODEF, "", "modify bad-request payload-required"},
		{"urn:example:custom", "<x xmlns='urn:example:custom'/>", "ok"},
		{payload.JSON, json(`<![CDATA[{"a":"<"}]]>`), "ok"},
		{payload.JSON, json("{"), invalid},
		{payload.JSON, json("{<b/>}"), invalid},
		{payload.STIX, json(`{"type":"bundle","id":"bundle--1"}`), "ok"},
		{payload.STIX, json(`{"a":1}`), invalid},
		{payload.SET, string(payload.SET.Contain("a.b.c")), invalid},
		{payload.SET, token(`{"urn:example:event":{}}`), "ok"},
		{payload.SET, token(`{"event":{}}`), invalid},
		{payload.SET, token(`{"urn:example:event":1}`), invalid},
	} {
		g.Topic("t", func(t *policy.Topic) { t.PayloadType = c.kind })
		Equal(t, c.content+provider.Try("set", Publication("t", "a", c.content)), c.content+c.want)
		Equal(t, Field(provider.Get(discoInfo("t")), "pubsub#type"), c.kind.Namespace())
	}
}

func TestItemsCannotMultiplyTheDeclarationsThatTheyInherit(t *testing.T) {
	g := exchange(t)
	items := strings.Repeat("<item>"+Payload("")+"</item>", 100)
	Equal(t, g.Login("provider").Try("set", PubSub("<publish node='t' xmlns:p='urn:%s'>%s</publish>", strings.Repeat("x", 20_000), items)), "modify not-acceptable")
}
