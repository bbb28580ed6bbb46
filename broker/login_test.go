package broker_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/xdg-go/scram"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

func mechanisms(c *Client) string {
	var names []string
	for _, m := range Find(c.Features, "mechanism") {
		names = append(names, m.Text())
	}
	return strings.Join(names, " ")
}

const scramOnly = "SCRAM-SHA-256-PLUS SCRAM-SHA-256 SCRAM-SHA-1-PLUS SCRAM-SHA-1"

// sasl sends one element, and returns the answer's name or the failure's condition.
func sasl(c *Client, name, mechanism, data string) (outcome, content string) {
	var b wire.Buffer
	c.Send(string(*b.Leaf(name, data, "xmlns", NSSASL, "mechanism", mechanism)))
	answer := c.Await(func(e *wire.Element) bool { return e.Name.Space == NSSASL })
	if answer.Name.Local == "failure" {
		return answer.First().Name.Local, string(answer.Raw())
	}
	decoded, err := base64.StdEncoding.DecodeString(answer.Text())
	Must(c, err)
	return answer.Name.Local, string(decoded)
}

func encode(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func refusedAtLogin(g *Grid, pair *pki.Pair) {
	g.Helper()
	c := g.Dial().StartTLS(pair)
	Equal(g, mechanisms(c), scramOnly)
	outcome, _ := sasl(c, "auth", "EXTERNAL", "=")
	Equal(g, outcome, "not-authorized")
}

func TestExternalNeedsAChainANameAndAPinnedKey(t *testing.T) {
	g := exchange(t)
	Equal(t, mechanisms(g.Dial().StartTLS(g.Keys["consumer"])), "EXTERNAL "+scramOnly)
	Equal(t, mechanisms(g.Dial().StartTLS(nil)), scramOnly)

	jid := g.JID("consumer")
	otherCA, err := pki.NewCA("other")
	Must(t, err)
	foreign, err := otherCA.Issue(pki.Platform(jid))
	Must(t, err)
	expired, serverOnly, wrongOID := pki.Platform(jid), pki.Platform(jid), pki.Platform(jid)
	expired.NotAfter, serverOnly.ExtKeyUsage = time.Now().Add(-time.Minute), []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	wrongOID.Subject.CommonName = "someone"
	wrongOID.ExtraExtensions[0].Value = bytes.Replace(wrongOID.ExtraExtensions[0].Value, []byte{7, 8, 5}, []byte{7, 8, 7}, 1)
	misnamed := pki.Platform(g.JID("provider"))
	misnamed.Subject.CommonName = jid
	for _, pair := range []*pki.Pair{foreign, g.Issue(expired), g.Issue(serverOnly), g.Issue(wrongOID), g.Issue(misnamed)} {
		g.Platform("consumer").Keys = []string{pair.Pin()}
		g.Apply()
		refusedAtLogin(g, pair)
	}
	refusedAtLogin(g, g.Issue(pki.Platform(jid)))
	Contains(t, g.Audited("refused", "certificate")["detail"].(string), "unknown authority")

	g.Platform("consumer").Keys = []string{foreign.Pin()}
	g.Policy.ClientCAs += string(otherCA.CertPEM)
	g.Apply()
	c := g.Dial().StartTLS(foreign).External().Bind("")
	g.Policy.ClientCAs = string(g.CA.CertPEM)
	g.Apply()
	Contains(t, c.Ended("reset"), "no longer trusted")
}

func TestTheCommonNameServesWhereAnIssuerDropsTheAddress(t *testing.T) {
	g := exchange(t)
	for _, name := range []string{"Consumer@GRID.example", "consumer"} {
		template := pki.Platform(name)
		template.ExtraExtensions = nil
		g.Keys["consumer"] = g.Issue(template)
		g.Platform("consumer").Keys = []string{g.Keys["consumer"].Pin()}
		g.Apply()
		Equal(t, g.Login("consumer").Bare, "consumer@grid.example")
	}
}

func TestSASLFailuresHaveTheirConditions(t *testing.T) {
	g := exchange(t)
	both := g.Issue(pki.Platform(g.JID("consumer"), g.JID("provider")))
	g.Platform("consumer").Keys, g.Platform("provider").Keys = []string{both.Pin()}, []string{both.Pin()}
	g.Apply()
	for _, c := range []struct{ name, mechanism, data, want string }{
		{"auth", "PLAIN", encode("\x00consumer\x00password"), "invalid-mechanism"},
		{"auth", "ANONYMOUS", "=", "invalid-mechanism"},
		{"auth", "EXTERNAL", "not base64", "incorrect-encoding"},
		{"auth", "EXTERNAL", "YW\nJj", "incorrect-encoding"},
		{"auth", "SCRAM-SHA-256", encode("n,,n=consumer,r=abc,m=x"), "malformed-request"},
		{"auth", "EXTERNAL", "=", "invalid-authzid"},
		{"auth", "EXTERNAL", encode("third@grid.example"), "invalid-authzid"},
		{"auth", "EXTERNAL", encode("PROVIDER@grid.example"), "success"},
		{"auth", "EXTERNAL", "", "challenge"},
		{"auth", "SCRAM-SHA-256", encode("nonsense"), "malformed-request"},
		{"auth", "SCRAM-SHA-256-PLUS", encode("n,,n=consumer,r=abc"), "malformed-request"},
		{"auth", "SCRAM-SHA-256", encode("y,,n=consumer,r=abc"), "not-authorized"},
		{"response", "", "=", "malformed-request"},
		{"abort", "", "", "aborted"},
	} {
		outcome, _ := sasl(g.Dial().StartTLS(both), c.name, c.mechanism, c.data)
		Equal(t, c.data+" "+outcome, c.data+" "+c.want)
	}
	c := g.Dial().StartTLS(nil)
	for range 6 {
		sasl(c, "auth", "PLAIN", "=")
	}
	c.Ended("policy-violation")
}

func TestASecondAuthStartsANewHandshake(t *testing.T) {
	g := exchange(t)
	c := g.Dial().StartTLS(g.Keys["consumer"])
	first, _ := sasl(c, "auth", "SCRAM-SHA-256", encode("n,,n=provider,r=abc"))
	second, _ := sasl(c, "auth", "EXTERNAL", "=")
	Equal(t, first+" "+second, "challenge success")
	Equal(t, c.Open().Bind("").Bare, g.JID("consumer"))
}

func TestAStreamCannotClaimToBeFromAnotherPlatform(t *testing.T) {
	g := exchange(t)
	c := g.Dial().StartTLS(g.Keys["consumer"])
	sasl(c, "auth", "EXTERNAL", "=")
	c.Send(strings.Replace(header, "to=", "from='provider@grid.example' to=", 1))
	c.ReadHeader()
	c.Ended("invalid-from")
}

func setPassword(g *Grid, name, password string) {
	var err error
	p := g.Platform(name)
	p.Password, err = policy.NewPassword(g.Policy.Grid, p.JID, password)
	Must(g, err)
	g.Apply()
}

// logInWithSCRAM returns the broker's challenge and its last answer.
func logInWithSCRAM(c *Client, mechanism, name, password string, binding scram.ChannelBinding) (challenge, outcome, final string) {
	hash := scram.SHA256
	if strings.Contains(mechanism, "SHA-1") {
		hash = scram.SHA1
	}
	user, err := hash.NewClient(name, password, "")
	Must(c, err)
	conversation := user.NewConversationWithChannelBinding(binding)
	first, err := conversation.Step("")
	Must(c, err)
	outcome, challenge = sasl(c, "auth", mechanism, encode(first))
	Equal(c, outcome, "challenge")
	proof, err := conversation.Step(challenge)
	Must(c, err)
	if outcome, final = sasl(c, "response", "", encode(proof)); outcome == "success" {
		_, err = conversation.Step(final)
		Must(c, err)
	}
	return challenge, outcome, final
}

func bindingOf(c *Client, kind string) (binding scram.ChannelBinding) {
	state := c.Conn.(*tls.Conn).ConnectionState()
	var err error
	switch kind {
	case "tls-exporter":
		binding, err = scram.NewTLSExporterBinding(&state)
	case "tls-server-end-point":
		binding, err = scram.NewTLSServerEndpointBinding(&state)
	case "tls-unique":
		binding = scram.NewTLSUniqueBinding(state.TLSUnique)
	}
	Must(c, err)
	return binding
}

func TestSCRAMWorksWithEachHashAndChannelBinding(t *testing.T) {
	g := exchange(t)
	setPassword(g, "consumer", "correct horse")
	for version, advertised := range map[uint16]string{
		tls.VersionTLS13: "tls-exporter tls-server-end-point", tls.VersionTLS12: "tls-exporter tls-unique tls-server-end-point",
	} {
		config := g.TLSConfig(nil)
		config.MaxVersion = version
		for _, hash := range []string{"SCRAM-SHA-256", "SCRAM-SHA-1"} {
			for _, kind := range append(strings.Fields(advertised), "") {
				c, mechanism := g.Dial().Handshake(config).Open(), hash
				if kind != "" {
					mechanism += "-PLUS"
				}
				Equal(t, Attrs(c.Features, "channel-binding", "type"), advertised)
				_, outcome, _ := logInWithSCRAM(c, mechanism, "Consumer", "correct horse", bindingOf(c, kind))
				Equal(t, mechanism+kind+outcome, mechanism+kind+"success")
				Equal(t, c.Open().Bind("r").Bare, g.JID("consumer"))
				c.Close()
			}
		}
	}
	_, outcome, _ := logInWithSCRAM(g.Dial().StartTLS(nil), "SCRAM-SHA-256-PLUS", "consumer", "correct horse", bindingOf(g.Dial().StartTLS(nil), "tls-exporter"))
	Equal(t, outcome, "not-authorized")
	_, outcome, _ = logInWithSCRAM(g.Dial().StartTLS(nil), "SCRAM-SHA-256-PLUS", "consumer", "correct horse", scram.NewTLSUniqueBinding(make([]byte, 32)))
	Equal(t, outcome, "not-authorized")
}

func TestAnUnknownNameLooksLikeAWrongPassword(t *testing.T) {
	g := exchange(t)
	setPassword(g, "consumer", "correct horse")
	try := func(name string) (factors, final string) {
		challenge, _, final := logInWithSCRAM(g.Dial().StartTLS(nil), "SCRAM-SHA-256", name, "battery staple", scram.ChannelBinding{})
		return challenge[strings.Index(challenge, ",s="):], final
	}
	knownFactors, wrongPassword := try("consumer")
	for _, name := range []string{"nobody", "provider"} {
		factors, final := try(name)
		again, _ := try(strings.ToUpper(name))
		Equal(t, final, wrongPassword)
		Equal(t, again, factors)
		Equal(t, len(factors), len(knownFactors))
	}
	g.Audited("platform", "nobody@grid.example", "refused", "not-authorized")
	Lacks(t, g.AuditLog(), "horse", "staple")
}

func TestChangingThePasswordEndsThatPlatformsConnections(t *testing.T) {
	g := exchange(t)
	setPassword(g, "consumer", "one")
	c, bystander := g.Dial().StartTLS(nil), g.Login("provider")
	logInWithSCRAM(c, "SCRAM-SHA-256", "consumer", "one", scram.ChannelBinding{})
	c.Open().Bind("")
	setPassword(g, "consumer", "one")
	c.Sync()
	setPassword(g, "consumer", "two")
	c.Ended("reset")
	bystander.Sync()
}

func TestAConnectionDoesNotOutliveItsCertificate(t *testing.T) {
	g := exchange(t)
	template := pki.Platform(g.JID("consumer"))
	template.NotAfter = time.Now().Add(4 * time.Second)
	g.Keys["consumer"] = g.Issue(template)
	g.Platform("consumer").Keys = []string{g.Keys["consumer"].Pin()}
	g.Apply()
	Contains(t, g.Login("consumer").Ended("reset"), "expired")
}
