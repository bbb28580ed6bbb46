package broker_test

import (
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"io"
	"maps"
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

// federation is two grids that are each other's peers, over links that can fail.
type federation struct {
	ours, theirs     *Grid
	toOurs, toTheirs *Proxy
}

const (
	partner        = "partner.example"
	partnerService = "broker." + partner
	analyst        = "consumer@" + partner
)

func federate(t *testing.T, labels ...string) *federation {
	f := &federation{ours: exchange(t), theirs: exchange(t, func(g *Grid) {
		g.Policy.Domain = partner
		template := pki.Server(partner) // as a public CA would issue it
		template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		g.Server = g.Issue(template)
	})}
	f.toOurs, f.toTheirs = NewProxy(t, f.ours.PeerAddress), NewProxy(t, f.theirs.PeerAddress)
	crossing := f.ours.Labels(append(labels, white)...)
	f.ours.Policy.Peers = []policy.Peer{{Domain: partner, Address: f.toTheirs.Address, CAs: string(f.theirs.CA.CertPEM), Labels: crossing}}
	f.theirs.Policy.Peers = []policy.Peer{{Domain: Domain, Address: f.toOurs.Address, CAs: string(f.ours.CA.CertPEM), Labels: crossing}}
	f.ours.Apply()
	f.theirs.Apply()
	return f
}

// visitor logs in at their grid, and addresses our topics.
func (f *federation) visitor(name string) *Client {
	c := f.theirs.Online(name)
	c.Service = Service
	return c
}

// hearsEach waits for items "from" to "to-1", in order apart from redelivery.
func hearsEach(c *Client, from, to int) {
	c.Helper()
	for next := from; next < to; {
		n, err := strconv.Atoi(Describe(c.Expect("message")))
		if Must(c, err); n > next {
			c.Fatalf("item %d came before %d", n, next)
		}
		next = max(next, n+1)
	}
}

func TestARemotePlatformHasExactlyTheRightsOfItsGrant(t *testing.T) {
	f := federate(t)
	visitor := f.visitor("consumer")
	Equal(t, visitor.Try("set", subscribe(visitor, "t")), "auth forbidden")
	Equal(t, Attrs(visitor.Get(discoItems("")), "item", "node"), "")

	f.ours.Topic("open", func(t *policy.Topic) { t.AccessModel = policy.Authorize })
	f.ours.Grant(analyst, "subscribe t")
	f.ours.Grant("provider@"+partner, "publish t")
	Equal(t, visitor.Try("set", subscribe(visitor, "open")), "cancel not-allowed closed-node")
	Equal(t, visitor.Try("set", Publication("t", "a", Payload(""))), "auth forbidden")
	local := f.ours.Login("consumer").Subscribe("t")
	visitor.Subscribe("t")
	f.visitor("provider").Publish("t", "a")
	for _, c := range []*Client{local, visitor} {
		message := c.Hears("a")
		Equal(t, message.Attr("from")+" "+Attrs(message, "item", "publisher"), Service+" provider@"+partner)
	}
	Equal(t, visitor.Items("t"), "a")
	f.ours.AwaitState(func(s admin.State) bool { return maps.Equal(s.Peers, map[string]string{partner: ""}) })

	f.theirs.Grant("provider", "readOnly")
	readOnly := f.visitor("provider")
	Equal(t, readOnly.Try("set", Publication("t", "b", Payload(""))), "auth forbidden")
	readOnly.Get(discoInfo("t"))
}

func TestAnOutageOfTheLinkInMidStreamLosesNothing(t *testing.T) {
	f := federate(t)
	f.ours.Grant(analyst, "subscribe t")
	visitor, provider := f.visitor("consumer").Subscribe("t"), f.ours.Login("provider")
	publish := func(from, to int) {
		for i := from; i < to; i++ {
			provider.Publish("t", strconv.Itoa(i))
		}
	}
	publish(0, 10)
	hearsEach(visitor, 0, 10)
	f.toTheirs.Stall()
	publish(10, 20) // these are written, and never arrive
	f.toTheirs.Cut()
	f.ours.AwaitState(func(s admin.State) bool { return s.Peers[partner] != "" })
	publish(20, 30)
	local := f.ours.Login("consumer")
	Equal(t, Outcome(local.IQ("get", partnerService, discoItems(""))), "wait remote-server-timeout")
	f.ours.Restart()
	f.toTheirs.Restore()
	hearsEach(visitor, 10, 30)
	awaitCaughtUp(f.ours)
}

func TestRevokingARemotePlatformOrRemovingItsPeer(t *testing.T) {
	f := federate(t)
	f.ours.Grant(analyst, "subscribe t")
	f.ours.Grant("provider@"+partner, "subscribe t")
	visitor, witness := f.visitor("consumer").Subscribe("t"), f.visitor("provider").Subscribe("t")
	f.toTheirs.Cut()
	provider := f.ours.Login("provider")
	provider.Publish("t", "queued")
	f.ours.Platform(analyst).Revoked = true
	f.ours.Apply()
	provider.Publish("t", "later")
	f.toTheirs.Restore()
	witness.Hears("queued", "later")
	Equal(t, visitor.Try("get", PubSub("<items node='t'/>")), "auth forbidden")
	Equal(t, visitor.Heard(), "")

	stream := f.streamFrom(partner, f.theirs.Server).External()
	f.ours.Policy.Peers = nil
	f.ours.Apply()
	stream.Ended("not-authorized")
	f.theirs.AwaitState(func(s admin.State) bool { return strings.Contains(s.Peers[Domain], "is not a peer") })
}

func TestNothingOutsideThePeersLabelsCrosses(t *testing.T) {
	f := federate(t, green)
	for _, name := range []string{"provider", "consumer"} {
		f.ours.Grant(name+"@"+partner, "own t")
		f.ours.Clear(name+"@"+partner, red)
		f.ours.Clear(name, red)
		f.theirs.Clear(name, red)
	}
	f.theirs.Policy.Peers[0].Labels = f.ours.Labels(white, green, amber, red) // they are lax, and we are not
	f.theirs.Apply()
	visitor, provider := f.visitor("consumer").Subscribe("t"), f.ours.Login("provider")
	provider.PublishAs("t", "amber", amber)
	provider.PublishAs("t", "green", green)
	Equal(t, textOf(visitor.Hears("green"), "displaymarking"), green)
	Equal(t, visitor.Items("t"), "green")
	Equal(t, visitor.Try("set", Publication("t", "x", Payload(""), f.ours.Marked(amber))), "auth forbidden insufficient-clearance")

	f.theirs.Grant("consumer@"+Domain, "own t")
	f.theirs.Clear("consumer@"+Domain, red)
	ours := f.ours.Online("consumer")
	ours.Service = partnerService
	ours.Subscribe("t")
	Equal(t, ours.Try("set", Publication("t", "x", Payload(""), f.ours.Marked(amber))), "auth forbidden insufficient-clearance")
	theirs := f.theirs.Login("provider")
	theirs.PublishAs("t", "their amber", amber)
	theirs.PublishAs("t", "their green", green)
	ours.Hears("their green")
	Lacks(t, string(ours.IQ("get", partnerService, PubSub("<items node='t'/>")).Raw()), "their amber")
}

func TestPlatformsMessageEachOtherAcrossGrids(t *testing.T) {
	f := federate(t)
	ours, theirs := f.ours.Online("provider"), f.theirs.Online("consumer")
	ours.Send(note(analyst, "too soon"))
	ours.Hears("cancel service-unavailable")
	f.ours.Grant(analyst, "subscribe t")
	f.theirs.Grant("provider@"+Domain, "subscribe t")
	f.toTheirs.Cut()
	ours.Send(note(analyst, "hello"))
	ours.Sync()
	f.toTheirs.Restore()
	Equal(t, theirs.Hears("hello").Attr("from"), ours.Address)
	theirs.Send(note(ours.Address, "hello yourself"))
	ours.Hears("hello yourself")
}

// streamFrom opens a stream to our grid as a server, as far as the offer of SASL.
func (f *federation) streamFrom(name string, certificate *pki.Pair) *Client {
	c := f.dialAs(name, certificate)
	return c.Open()
}

func (f *federation) dialAs(name string, certificate *pki.Pair) *Client {
	c := f.ours.DialAt(f.ours.PeerAddress)
	c.Namespace, c.StreamAttrs = wire.NSServer, "from='"+name+"'"
	return c.Handshake(f.ours.TLSConfig(certificate))
}

func isTurnedAway(c *Client) {
	c.Helper()
	c.Send("<stream:stream xmlns='jabber:server' xmlns:stream='%s' to='%s' version='1.0' %s>", wire.NSStream, Domain, c.StreamAttrs)
	c.ReadHeader()
	c.Ended("not-authorized")
}

func TestAPeerProvesItsNameAndSpeaksOnlyForIt(t *testing.T) {
	f := federate(t)
	for _, c := range []*Client{
		f.dialAs(partner, nil), f.dialAs("stranger.example", f.theirs.Issue(pki.Server("stranger.example"))),
		f.dialAs(partner, f.ours.Issue(pki.Server(partner))), f.dialAs(partner, f.theirs.Issue(pki.Server("other.example"))),
		f.dialAs(Domain, f.ours.Server),
	} {
		isTurnedAway(c)
	}
	Equal(t, string(f.streamFrom(partner, f.theirs.Server).Features.Inner()), "<mechanisms xmlns='"+NSSASL+"'><mechanism>EXTERNAL</mechanism></mechanisms>")
	for stanza, want := range map[string]string{
		"<message from='provider@grid.example' to='consumer@grid.example'/>": "invalid-from",
		"<message from='a@partner.example' to='b@third.example'/>":           "host-unknown",
		"<message to='consumer@grid.example'/>":                              "improper-addressing",
		"<result xmlns='jabber:server:dialback'/>":                           "unsupported-stanza-type",
	} {
		c := f.streamFrom(partner, f.theirs.Server).External()
		c.Send(stanza)
		c.Ended(want)
	}

	f.theirs.Policy.Peers[0].CAs = string(f.theirs.CA.CertPEM)
	f.theirs.Apply()
	f.theirs.AwaitState(func(s admin.State) bool { return strings.Contains(s.Peers[Domain], "unknown authority") })
}

func TestAPeerWithoutAnAddressIsFoundInDNS(t *testing.T) {
	f := federate(t)
	dns := ServeDNS(t, f.theirs.PeerAddress)
	f.ours.Config.Resolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) { return net.Dial("udp", dns) }}
	f.ours.Policy.Peers[0].Address = ""
	f.ours.Restart()
	Equal(t, Attrs(f.ours.Login("consumer").IQ("get", partnerService, discoInfo("")), "identity", "category"), "pubsub")
}

func TestAQueryFromAPeerShowsItemsWithTheirTopicsLabel(t *testing.T) {
	f := federate(t, green)
	f.ours.Topic("t", func(t *policy.Topic) { t.Label = f.ours.Label(green).ID })
	f.ours.Grant(analyst, "subscribe t")
	f.ours.Clear(analyst, green)
	f.ours.Clear("provider", green)
	f.theirs.Clear("consumer", green)
	f.ours.Login("provider").Publish("t", "a")
	Equal(t, textOf(f.visitor("consumer").Get(PubSub("<items node='t'/>")), "displaymarking"), green)
}

func TestAPeerCanProveItsNameByAnSRVIDOrAnXMPPAddress(t *testing.T) {
	f := federate(t)
	for kind, name := range map[int]string{5: partner, 7: "_xmpp-server." + partner} {
		other, err := asn1.MarshalWithParams(policy.OtherName{Type: asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 8, kind}, Value: name}, "tag:0")
		Must(t, err)
		names, err := asn1.Marshal([]asn1.RawValue{{FullBytes: other}})
		Must(t, err)
		template := &x509.Certificate{ExtraExtensions: []pkix.Extension{{Id: policy.OIDSubjectAltName, Value: names}}}
		certificate := f.theirs.Issue(template)
		f.streamFrom(partner, certificate).External()
		isTurnedAway(f.dialAs(partnerService, certificate))

		for _, permitted := range [][]string{nil, {"other.example"}} {
			intermediate := f.theirs.Issue(&x509.Certificate{
				Subject: pkix.Name{CommonName: "intermediate"}, IsCA: true, KeyUsage: x509.KeyUsageCertSign, PermittedDNSDomains: permitted,
			})
			certificate, err = intermediate.Issue(template)
			Must(t, err)
			if certificate.Certificate.Certificate = append(certificate.Certificate.Certificate, intermediate.Leaf.Raw); permitted == nil {
				f.streamFrom(partner, certificate).External()
			} else {
				isTurnedAway(f.dialAs(partner, certificate))
			}
		}
	}
}

func TestTLSIsTriedWithAPeerThatDoesNotOfferIt(t *testing.T) {
	listener := Listen(t, "127.0.0.1:0")
	defer listener.Close()
	New(t, func(g *Grid) { g.Policy.Peers = []policy.Peer{{Domain: partner, Address: listener.Addr().String()}} })
	conn, err := listener.Accept()
	Must(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "<stream:stream xmlns='jabber:server' xmlns:stream='"+wire.NSStream+"' version='1.0'><stream:features/>")
	Must(t, err)
	reader := wire.NewReader(conn, 10_000)
	_, err = reader.Header()
	Must(t, err)
	first, err := reader.Next()
	Must(t, err)
	Equal(t, first.Name.Local, "starttls")
}

func TestAConnectionThatSubscribesAtAPeerNeedsNoPresence(t *testing.T) {
	f := federate(t)
	f.ours.Grant(analyst, "subscribe t")
	c := f.theirs.Login("consumer")
	c.Service = Service
	c.Set(PubSub("<subscribe node='t' jid='%s'/>", c.Address))
	f.ours.Login("provider").Publish("t", "a")
	c.Hears("a")
}

func TestEventsThatWaitInAMailboxOutlastTheirPeer(t *testing.T) {
	f := federate(t)
	f.ours.Grant(analyst, "subscribe t")
	f.visitor("consumer").Subscribe("t").Close()
	f.ours.Login("provider").Publish("t", "waiting")
	awaitCaughtUp(f.ours)
	f.theirs.Policy.Peers = nil
	f.theirs.Apply()
	f.visitor("consumer").Hears("waiting")
}

func TestARevokedPlatformsSubscriptionAtAPeerEndsWithItsNextEvent(t *testing.T) {
	f := federate(t)
	f.ours.Grant(analyst, "subscribe t")
	f.visitor("consumer").Subscribe("t").Close()
	f.theirs.Platform("consumer").Revoked = true
	f.theirs.Apply()
	f.ours.Login("provider").Publish("t", "a")
	f.ours.Audited("action", "unsubscribe", "platform", analyst, "topic", "t")
}
