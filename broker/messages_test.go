package broker_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func note(to, body string, extra ...string) string {
	return "<message type='chat' to='" + to + "'><body>" + body + "</body>" + strings.Join(extra, "") + "</message>"
}

func TestMessagesAreRoutedWithTheSendersRealAddress(t *testing.T) {
	g := exchange(t)
	provider, consumer := g.Login("provider"), g.Online("consumer")
	provider.Send("<message from='%s' to='CONSUMER@grid.EXAMPLE' xmlns:p='a:b' p:x='&apos;'><body>one</body><p:y/></message>", Service)
	got := consumer.Hears("one")
	Equal(t, got.Attr("from"), provider.Address)
	Equal(t, got.Child("a:b", "y") != nil, true)
	provider.Send(note(consumer.Address, "two"))
	consumer.Hears("two")

	provider.Send("<iq type='get' id='ask' to='%s'><query xmlns='jabber:iq:version'/></iq>", consumer.Address)
	Equal(t, consumer.Expect("iq").Attr("from"), provider.Address)
	consumer.Send("<iq type='result' id='ask' to='%s'/>", provider.Address)
	Equal(t, provider.Expect("iq").Attr("from"), consumer.Address)
}

func TestMessagesWaitForAnOfflinePlatformAcrossARestart(t *testing.T) {
	g := exchange(t)
	provider := g.Login("provider")
	provider.Send(note("consumer@grid.example", "one") + note("consumer@grid.example/gone", "two") +
		"<message type='headline' to='consumer@grid.example'><body>stale</body></message>")
	Equal(t, Outcome(provider.IQ("get", "consumer@grid.example/gone", "<ping xmlns='urn:xmpp:ping'/>")), "cancel service-unavailable")
	g.Restart()
	consumer := g.Login("consumer")
	Equal(t, consumer.Heard(), "")
	Equal(t, Attrs(consumer.Available().Hears("one", "two"), "delay", "from"), Domain)
	Equal(t, consumer.Heard(), "")
}

func TestOnlyPlatformsThatShareATopicReachEachOther(t *testing.T) {
	g := exchange(t)
	g.Topic("elsewhere")
	g.Grant("provider", "publish t")
	g.Grant("stranger", "subscribe elsewhere")
	provider, stranger := g.Login("provider"), g.Online("stranger")
	var refusals []string
	for _, to := range []string{stranger.Bare, stranger.Address, "nobody@grid.example"} {
		provider.Send(note(to, "hello"))
		refusals = append(refusals, string(provider.Hears("cancel service-unavailable").Inner()))
	}
	Equal(t, len(slices.Compact(refusals)), 1)
	Equal(t, Outcome(provider.IQ("get", stranger.Address, "<ping xmlns='urn:xmpp:ping'/>")), "cancel service-unavailable")
	Equal(t, stranger.Heard(), "")

	provider.Send(note("consumer@grid.example", "queued"))
	provider.Sync()
	g.Grant("consumer", "subscribe elsewhere")
	Equal(t, g.Online("consumer").Heard(), "")
}

func TestAReadOnlyPlatformSendsNothingButAnswers(t *testing.T) {
	g := exchange(t)
	g.Grant("sensor", "own *", "create *", "readOnly")
	sensor, provider := g.Online("sensor").Subscribe("t"), g.Online("provider")
	provider.Publish("t", "a")
	sensor.Hears("a")
	for _, request := range []string{
		Publication("t", "b", Payload("")), PubSub("<create node='new'/>"), PubSub("<retract node='t'><item id='a'/></retract>"), Owner("<purge node='t'/>"),
	} {
		Equal(t, sensor.Try("set", request), "auth forbidden")
	}
	sensor.Send(note(provider.Bare, "hello"))
	sensor.Hears("auth forbidden")
	Equal(t, Outcome(sensor.IQ("get", provider.Address, "<ping xmlns='urn:xmpp:ping'/>")), "auth forbidden")

	provider.Send("<iq type='get' id='asked' to='%s'><ping xmlns='urn:xmpp:ping'/></iq>", sensor.Address)
	sensor.Expect("iq")
	sensor.Send("<iq type='result' id='unasked' to='%[1]s'/><iq type='result' id='asked' to='%[1]s'/>", provider.Address)
	Equal(t, provider.Expect("iq").Attr("id"), "asked")
}

func TestDirectedPresenceIsWithdrawnOnLeaving(t *testing.T) {
	for _, leave := range []func(*Client){(*Client).Drop, func(c *Client) { c.Grid.Platform("provider").Revoked = true; c.Grid.Apply() }} {
		g := exchange(t)
		provider, consumer := g.Login("provider"), g.Login("consumer")
		provider.Send("<presence to='nobody@grid.example'/><presence to='%s'/><presence type='subscribe' to='nobody@grid.example'/>", consumer.Address)
		Equal(t, provider.Expect("presence").Attr("type"), "unsubscribed") // and no error came before it
		Equal(t, consumer.Expect("presence").Attr("from"), provider.Address)
		leave(provider)
		Equal(t, consumer.Expect("presence").Attr("type"), "unavailable")
	}
}

func TestAMessageKeepsItsStreamsLanguageAndAChatStateAloneIsNotStored(t *testing.T) {
	g := exchange(t)
	sender := g.Dial()
	sender.StreamAttrs = "xml:lang='fi'"
	sender.StartTLS(g.Keys["provider"]).External().Bind("")
	sender.Send("<message to='%s' type='chat'><composing xmlns='http://jabber.org/protocol/chatstates'/></message>", g.JID("consumer"))
	sender.Send("<message to='%s'><body>hei</body></message>", g.JID("consumer"))
	sender.Sync()
	Contains(t, string(g.Online("consumer").Hears("hei").Raw()), "xml:lang='fi'")
}

func TestAMailboxIsBoundedInBytesAndHasMoreRoomForAPeersEvents(t *testing.T) {
	if testing.Short() {
		t.Skip("it writes 256 MiB")
	}
	const size = 8 << 20
	f := federate(t)
	g := f.theirs
	for _, grid := range []*Grid{f.ours, g} {
		grid.Policy.Limits.MaxStanzaSize = 2 * size
		grid.Apply()
	}
	sender := g.Login("provider")
	message := "<message to='" + g.JID("consumer") + "'><body>" + strings.Repeat("x", size) + "</body></message>"
	for range 31 {
		sender.Send(message)
	}
	Equal(t, sender.Heard(), "")
	sender.Send(message)
	Contains(t, string(sender.Hears("wait resource-constraint").Raw()), "256 MiB")

	peer := g.DialAt(g.PeerAddress)
	peer.Namespace, peer.StreamAttrs = wire.NSServer, "from='"+Service+"'"
	peer.Handshake(g.TLSConfig(f.ours.Server)).Open().External()
	peer.Send("<message from='%s' to='%s'><event xmlns='%s#event'><items node='t'><item id='a'>%s</item></items></event></message>",
		Service, analyst, wire.NSPubSub, Payload(strings.Repeat("x", size)))
	Eventually(t, func() error {
		activity, err := g.Broker.Activity()
		if err == nil && (len(activity.Backlogs) != 1 || activity.Backlogs[0].Events != 32) {
			err = fmt.Errorf("the event is not waiting: %+v", activity.Backlogs)
		}
		return err
	})
}

func TestAWaitingMessageThatMayNoLongerBeDeliveredIsAudited(t *testing.T) {
	g := exchange(t)
	sender := g.Login("provider")
	sender.Send("<message to='%s'><body>hello</body></message>", g.JID("consumer"))
	sender.Sync()
	g.Grant("provider")
	Equal(t, g.Online("consumer").Heard(), "")
	g.Audited("action", "deliver", "platform", sender.Bare, "refused", "unreachable")
}
