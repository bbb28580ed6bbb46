package broker_test

import (
	"fmt"
	"io"
	"math"
	"net"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// flood publishes items "0" to "n-1" of about the given size, many at a time.
func flood(c *Client, node string, n, size int) {
	c.Helper()
	payload := Payload(strings.Repeat("x", size))
	for sent := 0; sent < n; {
		var batch strings.Builder
		count := min(200, n-sent)
		for ; batch.Len() == 0 || sent%200 != 0 && sent < n; sent++ {
			fmt.Fprintf(&batch, "<iq type='set' id='%d' to='%s'>%s</iq>", sent, c.Service, Publication(node, strconv.Itoa(sent), payload))
		}
		c.Send(batch.String())
		for i := sent - count; i < sent; i++ {
			answer := c.Expect("iq")
			Equal(c, answer.Attr("id")+" "+Outcome(answer), strconv.Itoa(i)+" ok")
		}
	}
}

func unlimited(g *Grid) { g.Policy.Limits.PublishRate = math.MaxInt32 }

func TestAnOfflineSubscriberGetsEveryEventInOrderWithStamps(t *testing.T) {
	for name, edit := range map[string]func(*policy.Topic){
		"default settings": func(*policy.Topic) {},
		"maxItems 1":       func(t *policy.Topic) { t.MaxItems = 1 },
		"transient":        func(t *policy.Topic) { t.PersistItems = false },
	} {
		t.Run(name, func(t *testing.T) {
			g := exchange(t)
			g.Topic("t", edit)
			g.Login("consumer").Subscribe("t").Close()
			before := time.Now().Truncate(time.Microsecond)
			g.Login("provider").Publish("t", "a", "b", "a", "c")
			after := time.Now()
			g.Restart()

			consumer := g.Online("consumer")
			for _, id := range []string{"a", "b", "a", "c"} {
				stamp, err := time.Parse(time.RFC3339Nano, Attrs(consumer.Hears(id), "delay", "stamp"))
				if Must(t, err); stamp.Before(before) || stamp.After(after) {
					t.Fatalf("%s is stamped %s", id, stamp)
				}
			}
			g.Login("provider").Publish("t", "live")
			Equal(t, Attrs(consumer.Hears("live"), "delay", "stamp"), "")
		})
	}
}

func awaitCaughtUp(g *Grid) {
	g.Helper()
	Eventually(g, func() error {
		activity, err := g.Broker.Activity()
		if err == nil && len(activity.Backlogs) > 0 {
			err = fmt.Errorf("still behind: %v", activity.Backlogs)
		}
		return err
	})
}

func TestACursorMovesOnlyWhenThePlatformConfirms(t *testing.T) {
	answerPing := func(answer string) func(*Client) {
		return func(c *Client) {
			ping, err := c.TryRead()
			Must(c, err)
			c.Send(answer, ping.Attr("id"))
			c.Sync()
			c.Drop()
		}
	}
	for name, c := range map[string]struct {
		leave func(*Client)
		again string
	}{
		"a broken connection": {(*Client).Drop, "a"},
		"a wrong answer":      {answerPing("<iq type='result' id='not-%s'/>"), "a"},
		"a stream error": {func(c *Client) {
			c.Send("<stream:error><reset xmlns='%s'/></stream:error>", wire.NSStreamErrors)
			c.Close()
		}, "a"},
		"an answer to a ping": {answerPing("<iq type='result' id='%s' to='grid.example'/>"), ""},
		"an error to a ping":  {answerPing("<iq type='error' id='%s'/>"), ""},
		"a clean end":         {func(c *Client) { c.Close(); awaitCaughtUp(c.Grid) }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			g := exchange(t)
			consumer := g.Login("consumer").Subscribe("t")
			consumer.Deaf = true
			g.Login("provider").Publish("t", "a")
			consumer.Hears("a")
			c.leave(consumer)
			g.Restart()
			Equal(t, g.Online("consumer").Heard(), c.again)
		})
	}
}

func TestClosingWithEventsUnreadConfirmsNone(t *testing.T) {
	g := exchange(t)
	consumer := g.Login("consumer").Subscribe("t")
	flood(g.Login("provider"), "t", 50, 1000)
	consumer.Hears("0")
	consumer.Send("</stream:stream>")
	g.Audited("action", "logout", "platform", consumer.Bare)
	Must(t, consumer.Conn.Close())
	g.Restart()
	g.Online("consumer").Hears("0", "1")
}

func TestClosingWithEventsOnTheirWayConfirmsNone(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux says what is on its way")
	}
	g := exchange(t)
	consumer := g.Login("consumer").Subscribe("t")
	socket := consumer.Raw.(*net.TCPConn)
	Must(t, socket.SetReadBuffer(1)) // so that the events stay in the broker's socket
	flood(g.Login("provider"), "t", 200, 1000)
	consumer.Send("</stream:stream>")
	Must(t, socket.CloseWrite())
	g.Audited("action", "logout", "platform", consumer.Bare)
	g.Restart()
	g.Online("consumer").Hears("0", "1")
}

func TestEachResourceThatWantsEventsGetsThemAll(t *testing.T) {
	g := exchange(t)
	subscriber, available, silent, negative := g.Login("consumer").Subscribe("t"), g.Online("consumer"), g.Login("consumer"), g.Login("consumer")
	negative.Send("<presence><priority>-1</priority></presence>")
	negative.Sync()
	g.Topic("own")
	silent.Set(PubSub("<subscribe node='own' jid='%s'/>", silent.Address))
	provider := g.Login("provider")
	provider.Publish("t", "a", "b")
	provider.Publish("own", "c")
	Equal(t, subscriber.Heard(), "a b")
	Equal(t, available.Heard(), "a b")
	Equal(t, negative.Heard(), "")
	Equal(t, silent.Hears("c").Attr("to"), silent.Address)
	Equal(t, silent.Heard(), "")
}

func heapInUse() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestALargeBacklogDrainsToASlowReaderWithoutGrowingTheBroker(t *testing.T) {
	n := 100_000
	if testing.Short() {
		n = 3000
	}
	g := exchange(t, unlimited, func(g *Grid) { g.Config.Audit = io.Discard })
	g.Login("consumer").Subscribe("t").Close()
	flood(g.Login("provider"), "t", n, 1000)

	baseline := heapInUse()
	consumer := g.Login("consumer")
	consumer.Send("<presence/>")
	for i := range n {
		consumer.Hears(strconv.Itoa(i))
		if i%(n/10) == 0 {
			// The reader pauses until the broker has served someone else.
			g.Login("provider").Close()
			if grown := heapInUse() - baseline; grown > 8<<20 {
				t.Fatalf("the heap has grown by %d bytes after %d events", grown, i)
			}
		}
	}
	consumer.Sync()
}

func TestAStalledSubscriberHoldsUpNobodyAndLosesNothing(t *testing.T) {
	g := exchange(t)
	g.Grant("stalled", "subscribe t")
	stalled, consumer := g.Login("stalled").Subscribe("t"), g.Login("consumer").Subscribe("t")
	const n = 200
	flood(g.Login("provider"), "t", n, 100_000)
	for _, c := range []*Client{consumer, stalled} {
		for i := range n {
			c.Hears(strconv.Itoa(i))
		}
	}
}

func TestEventsThatExpireUndeliveredAreCountedAndAudited(t *testing.T) {
	g := exchange(t)
	g.Login("consumer").Subscribe("t").Close()
	g.Login("provider").Publish("t", "a", "b", "c")
	activity, err := g.Broker.Activity()
	Must(t, err)
	Equal(t, activity.Backlogs[0], admin.Backlog{Topic: "t", Subscriber: g.JID("consumer"), Events: 3})

	g.Topic("t", func(t *policy.Topic) { t.Retention = time.Microsecond })
	g.Audited("action", "expired", "platform", g.JID("consumer"), "topic", "t", "count", "3")
	consumer := g.Online("consumer")
	Equal(t, consumer.Heard(), "")
	Equal(t, consumer.Items("t"), "a b c")
}

func TestARequestSeesThePublishesSentBeforeIt(t *testing.T) {
	g := exchange(t)
	g.Grant("both", "own t")
	c := g.Login("both")
	c.Send("<iq type='set' id='1' to='%[1]s'>%[2]s</iq><iq type='set' id='2' to='%[1]s'>%[3]s</iq><iq type='get' id='3' to='%[1]s'>%[4]s</iq>",
		Service, Publication("t", "a", Payload("")), Publication("missing", "b", Payload("")), PubSub("<items node='t'/>"))
	for _, want := range []string{"1 ok a", "2 cancel item-not-found ", "3 ok a"} {
		answer := c.Expect("iq")
		Equal(t, answer.Attr("id")+" "+Outcome(answer)+" "+Attrs(answer, "item", "id"), want)
	}
}
