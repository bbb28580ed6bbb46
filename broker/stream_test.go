package broker_test

import (
	"crypto/tls"
	"strings"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

const header = "<stream:stream xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams' to='grid.example' version='1.0'>"

// exchange starts a grid in which "provider" publishes to the topic "t" and "consumer" reads it.
func exchange(t T, options ...func(*Grid)) *Grid {
	g := New(t, options...)
	g.Topic("t")
	g.Grant("provider", "publish *")
	g.Grant("consumer", "subscribe *")
	return g
}

func TestBadStreamHeadersGetTheirStreamError(t *testing.T) {
	g := New(t)
	edit := func(old, with string) string { return strings.Replace(header, old, with, 1) }
	for name, c := range map[string]struct{ send, want string }{
		"another domain":            {edit("grid.example", "other.example"), "host-unknown"},
		"no version":                {edit("version='1.0'", ""), "unsupported-version"},
		"an old version":            {edit("1.0", "0.9"), "unsupported-version"},
		"a wrong stream namespace":  {edit("etherx.jabber.org", "wrong.example"), "invalid-namespace"},
		"a wrong content namespace": {edit("jabber:client", "jabber:server"), "invalid-namespace"},
		"another root":              {edit("stream:stream", "stream:river"), "bad-format"},
		"a bad from":                {edit("to=", "from='@' to="), "invalid-from"},
		"another encoding":          {"<?xml version='1.0' encoding='ISO-8859-1'?>" + header, "unsupported-encoding"},
		"UTF-16":                    {"\xff\xfe<\x00", "unsupported-encoding"},
		"a DTD":                     {"<!DOCTYPE x [<!ENTITY a 'b'>]>" + header, "restricted-xml"},
		"HTTP":                      {"GET / HTTP/1.1\r\n\r\n", "not-well-formed"},
		"a stanza before TLS":       {header + "<message/>", "not-authorized"},
		"a large stanza at login":   {header + "<starttls a='" + strings.Repeat("x", 10_000), "policy-violation"},
	} {
		t.Run(name, func(t *testing.T) {
			client := g.Dial()
			client.T = t
			client.Send(c.send)
			client.ReadHeader()
			Equal(t, client.Header.Attr("from"), Domain)
			client.Ended(c.want)
		})
	}
}

func TestBadXMLEndsOnlyThatStreamAndReachesNoSubscriber(t *testing.T) {
	g := exchange(t)
	consumer := g.Login("consumer").Subscribe("t")
	publish := func(inner string) string {
		return "<iq type='set' id='1' to='" + Service + "'>" + Publication("t", "bad", Payload(inner)) + "</iq>"
	}
	for send, want := range map[string]string{
		publish("<a x='1' x='2'/>"):                       "not-well-formed",
		publish("<p:a/>"):                                 "not-well-formed",
		publish("<a x='1'y='2'/>"):                        "not-well-formed",
		publish("&#xD800;"):                               "not-well-formed",
		publish("<a></b>"):                                "not-well-formed",
		publish("\xc3\x28"):                               "unsupported-encoding",
		publish("<!-- c -->"):                             "restricted-xml",
		publish("<?pi?>"):                                 "restricted-xml",
		publish("&nbsp;"):                                 "restricted-xml",
		publish(strings.Repeat("<a>", 64)):                "policy-violation",
		publish(strings.Repeat("x", 1<<20)):               "policy-violation",
		"<unknown/>":                                      "unsupported-stanza-type",
		"<message xmlns='jabber:server'/>":                "invalid-namespace",
		"<c:message xmlns:c='jabber:client'></c:message>": "bad-namespace-prefix",
	} {
		provider := g.Login("provider")
		provider.Send(send)
		provider.Ended(want)
	}
	g.Login("provider").Publish("t", "good")
	Equal(t, consumer.Heard(), "good")
}

func TestAStreamErrorArrivesWhileTheClientIsStillSending(t *testing.T) {
	c := exchange(t).Login("provider")
	c.Send("<message><body>" + strings.Repeat("x", 8<<20))
	Contains(t, c.Ended("policy-violation"), "1048576", "maxStanzaSize")
}

func TestRepliesThatAreOwedComeBeforeAStreamError(t *testing.T) {
	c := exchange(t).Login("provider")
	c.Send("<iq type='set' id='1' to='%s'>%s</iq></oops>", Service, Publication("t", "a", Payload("")))
	Equal(t, Outcome(c.Expect("iq")), "ok")
	c.Ended("not-well-formed")
}

func TestTLSIsRequired(t *testing.T) {
	g := exchange(t)
	c := g.Dial().Open()
	Equal(t, string(c.Features.Inner()), "<starttls xmlns='"+NSTLS+"'><required/></starttls>")
	c.Send("<auth xmlns='%s' mechanism='EXTERNAL'>=</auth>", NSSASL)
	Equal(t, c.Expect("failure").First().Name.Local, "encryption-required")

	old := g.TLSConfig(nil)
	old.MinVersion, old.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	if tls.Client(g.Dial().Raw, old).HandshakeContext(t.Context()) == nil {
		t.Fatal("TLS 1.1 was accepted")
	}
}

func TestDirectTLSWorksInBothVersions(t *testing.T) {
	g := exchange(t)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		config := g.TLSConfig(g.Keys["provider"])
		config.MaxVersion, config.NextProtos = version, []string{"xmpp-client"}
		c := g.Dial().Handshake(config).Open()
		Lacks(t, string(c.Features.Raw()), "starttls")
		c.External().Bind("").Publish("t", "a")
	}
}

func TestWhatIsSentBeforeTLSDoesNotCountAfterIt(t *testing.T) {
	g := exchange(t)
	c := g.Dial().Open()
	first := c.Header.Attr("id")
	c.Send("<starttls xmlns='%s'/><injected/>", NSTLS)
	c.Expect("proceed")
	c.Handshake(g.TLSConfig(g.Keys["provider"])).Open().External()
	if id := c.Header.Attr("id"); id == first || len(id) < 20 {
		t.Fatalf("stream ID %q after %q", id, first)
	}
}

func TestStanzasNeedALoginAndAResource(t *testing.T) {
	g := exchange(t)
	for _, c := range []*Client{g.Dial().StartTLS(g.Keys["provider"]), g.Authenticated("provider")} {
		c.Send("<iq type='set' id='1' to='%s'>%s</iq>", Service, Publication("t", "a", Payload("")))
		c.Ended("not-authorized")
	}
	Equal(t, g.Login("consumer").Items("t"), "")
}

func TestResourceBinding(t *testing.T) {
	g := exchange(t)
	first := g.Authenticated("consumer").Bind(`a'<&">`)
	Equal(t, first.Address, `consumer@grid.example/a'<&">`)
	g.Audited("action", "login", "target", first.Address)

	second := g.Authenticated("consumer")
	Equal(t, Outcome(second.IQ("set", "", "<bind xmlns='"+NSBind+"'><resource>"+strings.Repeat("r", 1024)+"</resource></bind>")), "modify bad-request")
	second.Bind(`a'<&">`)
	first.Ended("conflict")
	Equal(t, Outcome(second.IQ("set", "", "<bind xmlns='"+NSBind+"'/>")), "cancel not-allowed")
}

func TestMalformedStanzasGetStanzaErrors(t *testing.T) {
	c := exchange(t).Login("consumer")
	for send, want := range map[string]string{
		"<iq type='get' id='1'/>":                                          "modify bad-request",
		"<iq type='get' id='1'><a xmlns='a:a'/><b xmlns='b:b'/></iq>":      "modify bad-request",
		"<iq type='fetch' id='1'><a xmlns='a:a'/></iq>":                    "modify bad-request",
		"<iq type='get'><a xmlns='a:a'/></iq>":                             "modify bad-request",
		"<iq type='get' id='1' to='a@@b'><a xmlns='a:a'/></iq>":            "modify jid-malformed",
		"<iq type='get' id='1'><a xmlns='a:a'/></iq>":                      "cancel service-unavailable",
		"<iq type='get' id='1' to='far.example'><a xmlns='a:a'/></iq>":     "cancel remote-server-not-found",
		"<iq type='get' id='1' to='" + Service + "'><a xmlns='a:a'/></iq>": "cancel service-unavailable",
	} {
		c.Send(send)
		answer := c.Expect("iq")
		_, hasID := answer.Lookup("", "id")
		Equal(t, Outcome(answer), want)
		Equal(t, hasID, true)
	}
	for _, account := range []string{"provider", "nobody"} {
		Equal(t, Outcome(c.IQ("get", c.Grid.JID(account), discoItems(""))), "ok")
	}
	c.Send(" \n<iq type='result' id='x' to='a@@b'/><message type='error' to='nobody@grid.example'/>\t")
	Equal(t, c.Heard(), "")
}

func TestWhatStockClientsDoAfterLogin(t *testing.T) {
	g := exchange(t)
	c := g.Authenticated("consumer").Bind("one")
	Equal(t, Outcome(c.IQ("set", "", "<session xmlns='urn:ietf:params:xml:ns:xmpp-session'/>")), "ok")
	Equal(t, string(c.IQ("get", "", "<query xmlns='jabber:iq:roster'/>").Inner()), "<query xmlns='jabber:iq:roster'/>")
	Equal(t, Outcome(c.IQ("set", "", "<query xmlns='jabber:iq:roster'><item jid='a@b'/></query>")), "cancel not-allowed")
	Equal(t, Attrs(c.IQ("get", Domain, discoItems("")), "item", "jid"), Service)
	Equal(t, Attrs(c.IQ("get", "GRID.Example.", discoInfo("")), "identity", "category"), "server")
	Equal(t, Attrs(c.IQ("get", c.Bare, discoInfo("")), "identity", "category"), "account")
	Equal(t, c.Available().Expect("presence").Attr("from"), c.Address)

	other := g.Authenticated("consumer").Bind("two").Available()
	Equal(t, c.Expect("presence").Attr("from"), other.Address)
	other.Drop()
	gone := c.Expect("presence")
	Equal(t, gone.Attr("from")+" "+gone.Attr("type"), other.Address+" unavailable")

	c.Send("<presence type='subscribe' to='provider@grid.example'/>")
	Equal(t, c.Expect("presence").Attr("type"), "unsubscribed")
}

func TestShutdownTellsClientsToReconnect(t *testing.T) {
	g := exchange(t)
	bound, arriving := g.Login("consumer"), g.Dial().Open()
	stopped := make(chan error)
	b := g.Broker
	g.Broker = nil
	go func() { stopped <- b.Close() }()
	for _, c := range []*Client{bound, arriving} {
		c.Ended("system-shutdown")
		c.Drop()
	}
	Must(t, <-stopped)
}

func TestTLS12NeedsForwardSecrecyAndAEAD(t *testing.T) {
	g := exchange(t)
	for suite, works := range map[uint16]bool{
		tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256: true, tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA: false, tls.TLS_RSA_WITH_AES_128_CBC_SHA: false,
	} {
		config := g.TLSConfig(nil)
		config.MaxVersion, config.CipherSuites = tls.VersionTLS12, []uint16{suite}
		Equal(t, tls.Client(g.Dial().Raw, config).HandshakeContext(t.Context()) == nil, works)
	}
}
