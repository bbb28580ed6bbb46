package broker_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

func TestAcksCountStanzasAndConfirmEvents(t *testing.T) {
	g := exchange(t)
	provider, consumer := g.Login("provider"), g.Login("consumer").Subscribe("t")
	provider.Managed()
	consumer.Managed()
	provider.Send("<iq type='set' id='1' to='%s'>%s</iq><r xmlns='%s'/>", Service, Publication("t", "a", Payload("")), NSSM)
	for _, want := range []string{"iq", "a"} { // the ack waits for the disk, too
		element := provider.Await(func(*wire.Element) bool { return true })
		Equal(t, element.Name.Local, want)
		Equal(t, element.Attr("h")+element.Attr("id"), "1")
	}
	consumer.Hears("a")
	request, err := consumer.TryRead()
	Must(t, err)
	Equal(t, request.Is(NSSM, "r"), true)
	consumer.Ack()
	provider.Publish("t", "b")
	consumer.Hears("b")
	consumer.Close() // with acks, closing confirms nothing
	Equal(t, g.Online("consumer").Heard(), "b")
}

func TestResumingSendsWhatWasNotReceivedAndKeepsTheCounters(t *testing.T) {
	g := exchange(t)
	provider, consumer := g.Login("provider"), g.Login("consumer")
	id := consumer.Managed()
	consumer.Subscribe("t")
	provider.Publish("t", "a", "b")
	consumer.Hears("a")
	h := consumer.Received
	consumer.Send("<iq type='get' id='lost' to='%s'>%s</iq>", Service, PubSub("<items node='t'/>"))
	consumer.Expect("iq")
	consumer.Drop()
	provider.Publish("t", "c")
	provider.Send("<message to='%s'><body>note</body></message>", consumer.Address)
	provider.Sync()

	again := g.Authenticated("consumer")
	Equal(t, again.Resume(id, h).Attr("h"), "2")
	Equal(t, Attrs(again.Expect("iq"), "item", "id"), "a b")
	again.Hears("note", "b", "c")
	again.Ack()

	last := g.Authenticated("consumer") // the broker has not noticed any break
	Equal(t, last.Resume(id, again.Received).Attr("h"), "2")
	Equal(t, last.Heard(), "")
}

func TestOnlyTheSamePlatformCanResumeAndNotAfterRevocation(t *testing.T) {
	g := exchange(t)
	consumer := g.Login("consumer")
	id := consumer.Managed()
	consumer.Drop()
	other := g.Authenticated("provider")
	Equal(t, other.Resume(id, 0).First().Name.Local, "item-not-found")
	other.Bind("")
	Equal(t, g.Authenticated("consumer").Resume("guess", 0).Name.Local, "failed")

	early := g.Authenticated("consumer")
	g.Platform("consumer").Revoked = true
	g.Apply()
	Equal(t, early.Resume(id, 0).Name.Local, "failed")
	g.Platform("consumer").Revoked = false
	g.Apply()
	Equal(t, g.Authenticated("consumer").Resume(id, 0).Name.Local, "failed")
}

func TestAMessageForAStreamThatIsNeverResumedGoesToTheMailbox(t *testing.T) {
	g := exchange(t, func(g *Grid) { g.Config.ResumeTimeout = time.Millisecond })
	consumer := g.Login("consumer")
	id := consumer.Managed()
	g.Login("provider").Send("<message to='%s'><body>note</body></message>", consumer.Address)
	consumer.Hears("note")
	consumer.Drop()
	g.Online("consumer").Hears("note")
	Equal(t, g.Authenticated("consumer").Resume(id, 0).Name.Local, "failed")
}

func TestMisusingStreamManagementIsAnError(t *testing.T) {
	g := exchange(t)
	early := g.Authenticated("consumer")
	early.Send("<enable xmlns='%s'/>", NSSM)
	Equal(t, early.Expect("failed").First().Name.Local, "unexpected-request")
	for send, want := range map[string]string{
		"<a xmlns='%s' h='1'/>":  "undefined-condition",
		"<a xmlns='%s' h='-1'/>": "bad-format",
		"<enable xmlns='%s'/>":   "unsupported-stanza-type",
	} {
		c := g.Login("consumer")
		c.Managed()
		c.Send(send, NSSM)
		c.Ended(want)
	}
}

func TestEventsWaitForAcksOnceTheWindowIsFull(t *testing.T) {
	g := exchange(t, unlimited)
	consumer := g.Login("consumer").Subscribe("t")
	consumer.Managed()
	flood(g.Login("provider"), "t", 4200, 1)
	Equal(t, len(consumer.Messages()), 4096)
	consumer.Ack()
	consumer.Hears("4096")
}

func TestAResumedStreamGoesByTheCredentialsThatResumedIt(t *testing.T) {
	g := exchange(t)
	first := g.Login("consumer")
	id := first.Managed()
	first.Drop()
	g.Keys["consumer"] = g.Issue(pki.Platform(g.JID("consumer")))
	grant := g.Platform("consumer")
	grant.Keys = append(grant.Keys, g.Keys["consumer"].Pin())
	g.Apply()

	second := g.Authenticated("consumer")
	Equal(t, second.Resume(id, 0).Name.Local, "resumed")
	grant.Keys = grant.Keys[:1]
	g.Apply()
	second.Ended("reset")
}

func TestEachMessageThatIsNeverAcknowledgedIsStoredOrRefused(t *testing.T) {
	const messages = 12
	g := exchange(t)
	consumer, provider := g.Login("consumer"), g.Login("provider")
	consumer.Managed()
	accepted := 0
	for range messages {
		provider.Send("<message to='%s'><body>m</body><x xmlns='urn:x'>%s</x></message>", consumer.Address, strings.Repeat("x", 1_000_000))
		if provider.Heard() == "" {
			consumer.Hears("m")
			accepted++
		}
	}
	Equal(t, accepted, 9) // the last of them passes 8 MiB
	consumer.Drop()
	g.Online("consumer").Hears(slices.Repeat([]string{"m"}, accepted)...)
}
