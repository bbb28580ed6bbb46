package broker_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker"
	"github.com/xmppgrid/xmppgrid/broker/admin"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

func TestRevocationClosesConnectionsBeforeItIsConfirmed(t *testing.T) {
	g := exchange(t)
	provider, consumer, unbound := g.Login("provider"), g.Online("consumer").Subscribe("t"), g.Authenticated("consumer")
	g.Platform("consumer").Revoked = true
	g.Apply()
	provider.Publish("t", "secret")

	rest, err := io.ReadAll(consumer.Conn)
	Must(t, err)
	Contains(t, string(rest), "<not-authorized")
	Lacks(t, string(rest), "secret")
	unbound.Send("<iq type='set' id='1'><bind xmlns='%s'/></iq>", NSBind)
	unbound.Ended("not-authorized")
	refusedAtLogin(g, g.Keys["consumer"])
	g.Audited("action", "grant-ended", "platform", g.JID("consumer"))
}

func TestRevocationDoesNotWaitForAClientThatHasStoppedReading(t *testing.T) {
	g := exchange(t)
	stalled := g.Login("consumer").Subscribe("t")
	flood(g.Login("provider"), "t", 300, 100_000)
	g.Platform("consumer").Revoked = true
	g.Apply()
	if n, _ := io.Copy(io.Discard, stalled.Conn); n > 20_000_000 {
		t.Fatalf("it was still sent %d bytes", n)
	}
}

func TestRevocationDiscardsSubscriptionsAndBacklog(t *testing.T) {
	g := exchange(t)
	g.Login("consumer").Subscribe("t").Close()
	provider := g.Login("provider")
	provider.Publish("t", "queued")
	provider.Send("<message to='consumer@grid.example'><body>note</body></message>")
	provider.Sync()
	for _, revoked := range []bool{true, false} {
		g.Platform("consumer").Revoked = revoked
		g.Apply()
	}
	provider.Publish("t", "later")
	Equal(t, g.Online("consumer").Heard(), "")
}

func TestAPlatformOrTopicThatIsOnlyMissingIsClosedAndKept(t *testing.T) {
	g := exchange(t)
	consumer, provider := g.Login("consumer").Subscribe("t"), g.Login("provider")
	platforms, topics := g.Policy.Platforms, g.Policy.Topics
	g.Policy.Platforms = platforms[:1]
	g.Apply()
	consumer.Ended("not-authorized")
	provider.Publish("t", "kept")

	g.Policy.Platforms, g.Policy.Topics = platforms, nil
	g.Grant("provider", "publish *", "create *")
	consumer = g.Online("consumer")
	Equal(t, consumer.Heard(), "")
	Equal(t, consumer.Try("get", PubSub("<items node='t'/>")), "cancel item-not-found")
	Equal(t, provider.Try("set", PubSub("<create node='t'/>")), "cancel conflict")

	g.Policy.Topics = topics
	g.Apply()
	Equal(t, consumer.Heard(), "kept")

	g.Policy.Topics, g.Policy.Erase = nil, []string{"t"}
	g.Apply()
	Equal(t, consumer.Heard(), "delete")
	g.Policy.Erase = nil
	g.Topic("t")
	Equal(t, consumer.Items("t"), "")
}

func TestTheBrokerEnforcesExpiryByItself(t *testing.T) {
	g := exchange(t)
	c := g.Login("consumer")
	g.Platform("consumer").ExpiresAt = time.Now().Add(200 * time.Millisecond)
	g.Apply()
	c.Ended("not-authorized")
	refusedAtLogin(g, g.Keys["consumer"])
}

func TestReplacingTheKeyEndsConnectionsAndKeepsSubscriptions(t *testing.T) {
	g := exchange(t)
	c, old := g.Login("consumer").Subscribe("t"), g.Keys["consumer"]
	g.Keys["consumer"] = g.Issue(pki.Platform(g.JID("consumer")))
	g.Platform("consumer").Keys = []string{g.Keys["consumer"].Pin()}
	g.Apply()
	c.Ended("reset")
	refusedAtLogin(g, old)
	g.Login("provider").Publish("t", "a")
	Equal(t, g.Online("consumer").Heard(), "a")
}

func TestALatePolicyCannotUndoANewerOneEvenAfterARestart(t *testing.T) {
	g := exchange(t)
	late := g.Next()
	g.Platform("consumer").Revoked = true
	g.Apply()
	for range 2 {
		_, err := g.Broker.Apply(t.Context(), late)
		Equal(t, err, admin.ErrStale)
		g.Stop()
		g.Start()
	}
	g.Apply()
	refusedAtLogin(g, g.Keys["consumer"])
}

func statusOf(t *testing.T, url string) int {
	response, err := http.Get(url)
	Must(t, err)
	Must(t, response.Body.Close())
	return response.StatusCode
}

func TestAStartingBrokerWaitsForAPolicyAndThenServesTheStoredOne(t *testing.T) {
	g := exchange(t)
	start := func(wait time.Duration, uid string) (health string) {
		g.Stop()
		g.Config.Health, g.Config.PolicyWait, g.Config.Grid = Listen(t, "127.0.0.1:0"), wait, uid
		g.Start()
		return "http://" + g.Config.Health.Addr().String()
	}
	health := start(time.Hour, "uid")
	Equal(t, statusOf(t, health+"/healthz"), http.StatusOK)
	Equal(t, statusOf(t, health+"/readyz"), http.StatusServiceUnavailable)

	health = start(time.Millisecond, "uid")
	g.AwaitServing()
	g.Login("provider").Publish("t", "a")
	Equal(t, statusOf(t, health+"/readyz"), http.StatusOK)

	start(time.Hour, "a Grid made again")
	_, err := g.Broker.Apply(t.Context(), g.Next())
	Contains(t, err.Error(), "another Grid")
}

func TestTheAdminAPIAcceptsOnlyTheOperatorsKey(t *testing.T) {
	var operator *pki.Pair
	var pin atomic.Pointer[string]
	g := exchange(t, func(g *Grid) {
		operator, g.Config.Admin = g.Issue(pki.Platform("operator")), Listen(t, "127.0.0.1:0")
		pin.Store(new(operator.Pin()))
		g.Config.AdminKey = func() (string, error) { return *pin.Load(), nil }
	})
	push := func(own *pki.Pair, brokerPin string) error {
		c := admin.NewClient(g.Config.Admin.Addr().String(), own.Certificate, brokerPin)
		defer c.Close()
		_, err := c.Apply(t.Context(), g.Next())
		return err
	}
	consumer := g.Login("consumer")
	g.Platform("consumer").Revoked = true
	if push(g.Issue(pki.Platform("operator")), g.Server.Pin()) == nil || push(g.Server, g.Server.Pin()) == nil {
		t.Fatal("a certificate from the same CA could push a policy")
	}
	Contains(t, push(operator, operator.Pin()).Error(), "does not hold the key")
	consumer.Sync()
	Must(t, push(operator, g.Server.Pin()))
	consumer.Ended("not-authorized")

	connected := admin.NewClient(g.Config.Admin.Addr().String(), operator.Certificate, g.Server.Pin())
	defer connected.Close()
	_, err := connected.State(t.Context())
	Must(t, err)
	pin.Store(new(g.Issue(pki.Platform("operator")).Pin()))
	Contains(t, fmt.Sprint(connected.Backup(t.Context(), io.Discard)), "does not hold the key")
}

func TestARenewedCertificateIsServedInPlace(t *testing.T) {
	dir := t.TempDir()
	certFile, keyFile := filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key")
	install := func(pair *pki.Pair) {
		Must(t, errors.Join(os.WriteFile(certFile, pair.CertPEM, 0o600), os.WriteFile(keyFile, pair.KeyPEM, 0o600)))
	}
	g := exchange(t, func(g *Grid) {
		install(g.Issue(pki.Server(Domain)))
		g.Config.Certificate = broker.CertificateFiles(certFile, keyFile)
	})
	connected, renewed := g.Login("consumer"), g.Issue(pki.Server(Domain))
	install(renewed)
	Eventually(t, func() error {
		c := g.Dial().Handshake(g.TLSConfig(nil))
		defer c.Drop()
		if !c.Conn.(*tls.Conn).ConnectionState().PeerCertificates[0].Equal(renewed.Leaf) {
			return errors.New("the old certificate is still served")
		}
		return nil
	})
	connected.Sync()
}
