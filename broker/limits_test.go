package broker_test

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestEachLimitIsNamedAndTouchesOnlyThatPlatform(t *testing.T) {
	g := exchange(t, func(g *Grid) {
		g.Policy.Limits = policy.Limits{MaxStanzaSize: 20_000, PublishRate: 3, ConnectionsPerPlatform: 2, TopicsPerPlatform: 1, PageSize: 2}
	})
	g.Grant("greedy", "own *", "create *")
	greedy := g.Login("greedy")
	refusal := func(answer *wire.Element, outcome, limit string) {
		t.Helper()
		Equal(t, Outcome(answer), outcome)
		Contains(t, string(answer.Raw()), limit)
	}
	greedy.Set(PubSub("<create node='one'/>"))
	refusal(greedy.IQ("set", Service, PubSub("<create node='two'/>")), "wait policy-violation", "topicsPerPlatform")

	refusal(greedy.IQ("set", Service, batch(4)), "modify not-acceptable", "publishRate")
	greedy.Send(strings.Repeat("<iq type='set' id='rush' to='"+Service+"'>"+batch(3)+"</iq>", 2))
	Equal(t, Outcome(greedy.Expect("iq")), "ok")
	refusal(greedy.Expect("iq"), "wait policy-violation", "publishRate")
	refusal(greedy.IQ("get", Service, PubSub("<items node='t'><item id='1'/><item id='2'/><item id='3'/></items>")), "modify policy-violation", "pageSize")

	second, third := g.Login("greedy"), g.Authenticated("greedy")
	refusal(third.IQ("set", "", "<bind xmlns='"+NSBind+"'/>"), "wait resource-constraint", "connectionsPerPlatform")
	second.Send("<message>" + strings.Repeat("x", 20_000))
	Contains(t, second.Ended("policy-violation"), "maxStanzaSize")
	third.Bind("")

	var attrs strings.Builder
	for i := range 257 {
		fmt.Fprintf(&attrs, " a%d=''", i)
	}
	third.Send("<message%s/>", attrs.String())
	Contains(t, third.Ended("policy-violation"), "256 attributes")

	g.Login("provider").Publish("t", "a", "b", "c")
	g.Audited("platform", greedy.Bare, "refused", "too-fast")
}

func TestLoggingInHasATimeLimit(t *testing.T) {
	g := New(t, func(g *Grid) { g.Config.LoginTimeout = 50 * time.Millisecond })
	c := g.Dial()
	c.ReadHeader()
	Contains(t, c.Ended("connection-timeout"), "50ms")
}

func TestAnHTTPRequestWhoseBodyNeverArrivesIsEnded(t *testing.T) {
	g := New(t, func(g *Grid) { g.Config.LoginTimeout = time.Second })
	c := g.DialAt(g.HTTPSAddress).Handshake(g.TLSConfig(nil))
	c.Send("GET /.well-known/jwks.json HTTP/1.1\r\nHost: grid\r\nContent-Length: 1\r\n\r\n")
	Must(t, c.Raw.SetReadDeadline(time.Now().Add(time.Minute)))
	_, err := io.ReadAll(c.Conn)
	Must(t, err)
}

func TestIdleConnectionsCannotKeepAPlatformFromLoggingIn(t *testing.T) {
	g := exchange(t, func(g *Grid) { g.Config.MaxLoggingIn = 3 })
	connected := g.Login("consumer")
	idle := []*Client{g.Dial().Open(), g.Dial().Open(), g.Dial().Open()}
	g.Login("provider").Publish("t", "a")
	idle[0].Ended("resource-constraint")
	connected.Sync()
}

func TestTheAuditLogRecordsWhatHappenedAndNoPayload(t *testing.T) {
	g := exchange(t)
	node := "a\"b'<&\n{"
	g.Grant("provider", "create *")
	provider, consumer := g.Login("provider"), g.Login("consumer")
	quoted := "a&quot;b&apos;&lt;&amp;&#10;{"
	provider.Set(PubSub("<create node='%s'/>", quoted))
	provider.Set(Owner("<configure node='%s'>%s</configure>", quoted, Form("pubsub#title=x")))
	consumer.Set(PubSub("<subscribe node='%s' jid='%s'/>", quoted, consumer.Bare))
	provider.Set(PubSub("<publish node='%s'><item id='i'>%s</item></publish>", quoted, Payload("confidential")))
	provider.Try("set", PubSub("<publish node='%s'><item><x xmlns='urn:confidential'/></item></publish>", quoted))
	consumer.Get(PubSub("<items node='%s'/>", quoted))
	consumer.Try("set", Publication("t", "i", Payload("confidential")))
	provider.Send(note(consumer.Address, "confidential"))

	g.Audited("action", "policy")
	g.Audited("action", "login", "platform", provider.Bare, "detail", "EXTERNAL")
	for _, action := range []string{"create", "configure", "publish", "subscribe", "query"} {
		g.Audited("action", action, "topic", node, "refused", "<nil>")
	}
	g.Audited("action", "publish", "refused", "invalid-payload")
	g.Audited("action", "publish", "platform", consumer.Bare, "refused", "not-granted", "detail", `PlatformGrant "consumer" does not list topic "t" under publish`)
	g.Audited("action", "message", "target", consumer.Address)
	Lacks(t, g.AuditLog(), "confidential")
}

func batch(items int) string {
	return PubSub("<publish node='t'>%s</publish>", strings.Repeat("<item>"+Payload("")+"</item>", items))
}

func TestAPublishOfMoreItemsThanATopicKeepsIsRefused(t *testing.T) {
	g := exchange(t)
	g.Topic("t", func(t *policy.Topic) { t.MaxItems = 2 })
	provider := g.Login("provider")
	Equal(t, provider.Try("set", batch(3)), "cancel not-allowed max-items-exceeded")
	provider.Set(batch(2))
}
