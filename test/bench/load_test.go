//go:build bench

package bench

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// shape is who uses a topic.
type shape struct {
	publishers, inFlight, subscribers int
	// stalled subscribers never read, and offline ones have left.
	stalled, offline int
	// keep is how many items the topic keeps, if not 1,000.
	keep int
}

var (
	fanOut = shape{publishers: 1, inFlight: 32, subscribers: 100}
	ingest = shape{publishers: 16, inFlight: 16, subscribers: 1}
)

// load is the connections of a shape. It shares the server's cores, so it scans
// bytes and parses no XML. Each item carries its number after a mark.
type load struct {
	*server
	node        string
	publishers  []*publisher
	subscribers []*subscriber
	// sent is the number of the last item, and sentAt the times of the latest.
	sent, acknowledged atomic.Int64
	sentAt             [1024]atomic.Int64
	timing             atomic.Bool
	failure            atomic.Pointer[error]
}

const mark, digits = '~', 10

type publisher struct {
	*Client
	// credit has a token for each publish that may be sent now.
	credit chan struct{}
}

type subscriber struct {
	// sum is that of the items' numbers, which shows one that came in place of another.
	count, sum atomic.Int64
	latencies  []time.Duration
}

var (
	topicCount atomic.Int64
	epoch      = time.Now()
)

func (s *server) newLoad(sh shape) *load {
	l := &load{server: s, node: fmt.Sprint("topic", topicCount.Add(1))}
	publishers, readers := names("publisher", sh.publishers), names("subscriber", sh.subscribers+sh.stalled+sh.offline)
	s.admit(slices.Concat(publishers, readers)...)
	creator := s.login(owner)
	creator.Set(PubSub("<create node='%s'/><configure>%s</configure>", l.node, Form("FORM_TYPE="+wire.NSPubSub+"#node_config",
		"pubsub#access_model=whitelist", "pubsub#persist_items=1", "pubsub#send_last_published_item=never", fmt.Sprint("pubsub#max_items=", cmp.Or(sh.keep, 1000)))))
	join := func(name, affiliation string) *Client {
		c := s.login(name)
		if name != owner {
			creator.Set(Owner("<affiliations node='%s'><affiliation jid='%s' affiliation='%s'/></affiliations>", l.node, c.Bare, affiliation))
		}
		return c
	}
	for i, name := range readers {
		c := join(name, "member").Available()
		// Its full address keeps another load's events from this connection.
		c.Set(PubSub("<subscribe node='%s' jid='%s'/>", l.node, c.Address))
		if i < sh.subscribers {
			l.addSubscriber(c)
		} else if i >= sh.subscribers+sh.stalled {
			c.Close()
		}
	}
	for _, name := range publishers {
		l.addPublisher(join(name, "publisher"), sh.inFlight)
	}
	creator.Close()
	return l
}

func (l *load) addSubscriber(c *Client) {
	s := new(subscriber)
	l.subscribers = append(l.subscribers, s)
	l.scan(c, func(stanzas []byte) { l.receive(s, stanzas) })
}

func (l *load) addPublisher(c *Client, inFlight int) {
	p := &publisher{c, make(chan struct{}, inFlight)}
	for range inFlight {
		p.credit <- struct{}{}
	}
	l.publishers = append(l.publishers, p)
	l.scan(c, func(stanzas []byte) { l.countAnswers(p, stanzas) })
}

func (l *load) fail(err error) { l.failure.CompareAndSwap(nil, &err) }

// scan passes what arrives to handle, in whole stanzas, and answers pings.
func (l *load) scan(c *Client, handle func([]byte)) {
	Must(l.T, c.Raw.SetReadDeadline(time.Time{}))
	var reading sync.WaitGroup
	l.Cleanup(func() { c.Drop(); reading.Wait() })
	reading.Go(func() {
		for buffer, held := make([]byte, 64<<10), 0; ; {
			n, err := c.Conn.Read(buffer[held:])
			if err != nil {
				l.fail(fmt.Errorf("%s: %w after %.300q", c.Address, err, buffer[:held]))
				return
			}
			held += n
			end := held
			for end > 0 && !bytes.HasSuffix(buffer[:end], []byte("</message>")) && !bytes.HasSuffix(buffer[:end], []byte("</iq>")) {
				end = bytes.LastIndexByte(buffer[:end-1], '>') + 1
			}
			handle(buffer[:end])
			answerPing(c, buffer[:end])
			held = copy(buffer, buffer[end:held])
		}
	})
}

// answerPing confirms the events so far. A broker asks only once at a time.
func answerPing(c *Client, stanzas []byte) {
	if _, rest, found := bytes.Cut(stanzas, []byte("get' id='")); found {
		id, _, _ := bytes.Cut(rest, []byte("'"))
		_, _ = fmt.Fprintf(c.Conn, "<iq type='result' id='%s'/>", id) // the next read reports a failure
	}
}

func (l *load) receive(s *subscriber, stanzas []byte) {
	var count, sum int64
	for at := bytes.IndexByte(stanzas, mark); at >= 0; at = bytes.IndexByte(stanzas, mark) {
		var number int64
		for _, digit := range stanzas[at+1 : at+1+digits] {
			number = 10*number + int64(digit-'0')
		}
		if count, sum, stanzas = count+1, sum+number, stanzas[at+1:]; l.timing.Load() {
			s.latencies = append(s.latencies, time.Since(epoch)-time.Duration(l.sentAt[number%int64(len(l.sentAt))].Load()))
		}
	}
	s.sum.Add(sum)
	s.count.Add(count)
}

func (l *load) countAnswers(p *publisher, stanzas []byte) {
	if bytes.Contains(stanzas, []byte("<error")) {
		l.fail(fmt.Errorf("a publish was refused: %.600s", stanzas))
	}
	n := bytes.Count(stanzas, []byte("</pubsub></iq>"))
	for range n {
		p.credit <- struct{}{}
	}
	l.acknowledged.Add(int64(n))
}

// send writes one item, and as many more as there is credit for, up to limit.
func (l *load) send(p *publisher, limit int) {
	select {
	case <-p.credit:
	case <-time.After(time.Minute):
		l.fail(errors.New("a publish was not answered"))
		return
	}
	var requests []byte
	for n := 1; ; n++ {
		number := l.sent.Add(1)
		l.sentAt[number%int64(len(l.sentAt))].Store(int64(time.Since(epoch)))
		requests = fmt.Appendf(requests, "<iq type='set' id='p%d' to='%s'><pubsub xmlns='%s'><publish node='%s'><item>%s%c%0*d%s</item></publish></pubsub></iq>",
			number, Service, wire.NSPubSub, l.node, reportStart, mark, digits, number, reportEnd)
		if n == limit || len(p.credit) == 0 {
			break
		}
		<-p.credit
	}
	if _, err := p.Conn.Write(requests); err != nil {
		l.fail(err)
	}
}

// settle waits until every item is acknowledged, and each subscriber has each once.
func (l *load) settle() {
	sent := l.sent.Load()
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(time.Millisecond) {
		behind := slices.IndexFunc(l.subscribers, func(s *subscriber) bool { return s.count.Load() != sent || s.sum.Load() != sent*(sent+1)/2 })
		switch failure := l.failure.Load(); {
		case failure != nil:
			Must(l.T, *failure)
		case behind < 0 && l.acknowledged.Load() == sent:
			return
		case time.Now().After(deadline):
			l.Fatalf("of %d items, %d were acknowledged and a subscriber has %d", sent, l.acknowledged.Load(), l.subscribers[max(0, behind)].count.Load())
		}
	}
}

// publishWhile returns the items per second, from the first publish to the last delivery.
func (l *load) publishWhile(more func() bool) float64 {
	before, started := l.sent.Load(), time.Now()
	var publishing sync.WaitGroup
	for _, p := range l.publishers {
		publishing.Go(func() {
			for more() && l.failure.Load() == nil {
				l.send(p, cap(p.credit))
			}
		})
	}
	publishing.Wait()
	l.settle()
	return float64(l.sent.Load()-before) / time.Since(started).Seconds()
}

func (l *load) publishRate() float64 {
	end := time.Now().Add(*roundTime)
	return l.publishWhile(func() bool { return time.Now().Before(end) })
}

func (l *load) deliveryRate() float64 { return l.publishRate() * float64(len(l.subscribers)) }

// latency returns the 99th percentile from publish to delivery, in ms, at 20 items a second.
func (l *load) latency() float64 {
	l.timing.Store(true)
	for range 2 * *roundTime / (50 * time.Millisecond) {
		time.Sleep(50 * time.Millisecond)
		l.send(l.publishers[0], 1)
	}
	l.settle()
	l.timing.Store(false)
	var all []float64
	for _, s := range l.subscribers {
		for _, latency := range s.latencies {
			all = append(all, milliseconds(latency))
		}
		s.latencies = nil
	}
	return percentile(all, 99)
}

// The payload is an IODEF report of 1 KiB, with the item's number as the incident's ID.
const reportStart = `<IODEF-Document xmlns="urn:ietf:params:xml:ns:iodef-2.0" version="2.00" xml:lang="en"><Incident purpose="reporting"><IncidentID name="csirt.example">`

var reportEnd = func() string {
	const start = `</IncidentID><GenerationTime>2026-01-05T09:30:00Z</GenerationTime>` +
		`<Contact type="organization" role="creator"><ContactName>Example CSIRT</ContactName><Email><EmailTo>csirt@example.com</EmailTo></Email></Contact>` +
		`<Assessment><SystemImpact type="takeover-account" completion="failed"/></Assessment><EventData><Flow>` +
		`<System category="source"><Node><Address category="ipv4-addr">192.0.2.17</Address></Node></System>` +
		`<System category="target"><Node><Address category="ipv4-net">198.51.100.0/24</Address></Node><Service ip-protocol="6"><Port>22</Port></Service></System>` +
		`</Flow></EventData><Description>`
	const end = `</Description></Incident></IODEF-Document>`
	return start + strings.Repeat("Repeated failed logins. ", 20)[:1024-len(reportStart)-1-digits-len(start)-len(end)] + end
}()

// idleMemory adds connections, 16 to an account, until there are each of the given
// numbers. It returns the growth in KiB per connection at each.
func (s *server) idleMemory(counts ...int) (growth []float64) {
	const perAccount, rest = 16, 10 * time.Second
	accounts := names("idle", slices.Max(counts)/perAccount+1)
	s.admit(accounts...)
	time.Sleep(rest)
	before := memory(s.T, s.Process, "VmRSS")
	var clients []*Client
	for _, count := range counts {
		for len(clients) < count {
			clients = append(clients, s.login(accounts[len(clients)/perAccount]))
		}
		time.Sleep(rest)
		growth = append(growth, (memory(s.T, s.Process, "VmRSS")-before)/float64(count))
	}
	for _, c := range clients {
		c.Sync() // it is still there
		c.Drop()
	}
	return growth
}
