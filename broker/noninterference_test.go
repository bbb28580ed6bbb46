package broker_test

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

// world is a broker with the two platforms whose stanzas the property is about.
type world struct {
	g         *Grid
	high, low *Client
}

func newWorld(t T) *world {
	w := &world{g: labelled(t)}
	w.g.Topic("t", func(t *policy.Topic) { t.MaxItems, t.SendLastItem = 3, true })
	w.high = w.g.Login("high")
	w.connect()
	return w
}

func (w *world) connect() {
	w.low = w.g.Authenticated("low").Bind("r")
	w.low.Managed()
	w.low.Available()
}

// volatile matches what differs between any two runs: random IDs and times.
var volatile = regexp.MustCompile(`\b[0-9a-f]{32}\b|\d{4}-\d\d-\d\dT[\d:.]+Z`)

func (w *world) observe(kind, request string) string {
	var seen []string
	for _, message := range w.low.Messages() {
		seen = append(seen, string(message.Raw()))
	}
	slices.SortStableFunc(seen, func(a, b string) int { // there is no order between topics
		node := func(m string) string { return regexp.MustCompile(`node='[^']*'`).FindString(m) }
		return cmp.Compare(node(a), node(b))
	})
	if request != "" {
		seen = append(seen, string(w.low.IQ(kind, Service, request).Inner()))
	}
	return volatile.ReplaceAllString(strings.Join(seen, "\n"), "*")
}

func drawLowRequest(t *rapid.T) (kind, request string) {
	node := rapid.SampledFrom([]string{"t", "t", "t", "hidden", "own-hidden"}).Draw(t, "node")
	id := rapid.SampledFrom([]string{"a", "b", "c", "d", "x"}).Draw(t, "id")
	set := rsm(rapid.SampledFrom([]string{"", "<max>1</max>", "<max>2</max><before/>", "<index>1</index>", "<after>" + id + "</after>", "<before>" + id + "</before>"}).Draw(t, "set"))
	r := rapid.SampledFrom([][2]string{
		{"set", Publication(node, id, Payload(id))}, {"set", Publication(node, id, Payload(id))}, {"set", Publication(node, "", Payload(""))},
		{"set", retract(node, id)}, {"set", Owner("<purge node='%s'/>", node)},
		{"set", PubSub("<subscribe node='%s' jid='low@grid.example'/>", node)}, {"set", PubSub("<subscribe node='%s' jid='low@grid.example'/>", node)},
		{"set", PubSub("<unsubscribe node='%s' jid='low@grid.example'/>", node)},
		{"get", PubSub("<items node='%s'/>%s", node, set)}, {"get", PubSub("<items node='%s' max_items='2'/>", node)},
		{"get", PubSub("<items node='%s'><item id='%s'/></items>", node, id)},
		{"get", discoItems(node, set)}, {"get", discoItems("", set)}, {"get", discoInfo(node)},
		{"get", PubSub("<subscriptions/>")}, {"get", PubSub("<affiliations/>")}, {"get", Owner("<subscriptions node='%s'/>", node)},
		{"get", Owner("<configure node='%s'/>", node)}, {"get", "<catalog xmlns='urn:xmpp:sec-label:catalog:2' node='" + node + "'/>"},
	}).Draw(t, "request")
	return r[0], r[1]
}

// Two brokers get the same history. The second also gets topics and items above
// the clearance of "low", which must see the same on both.
func TestAPlatformLearnsNothingOfWhatItIsNotClearedFor(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		plain, secret := newWorld(t), newWorld(t)
		both := []*world{plain, secret}
		same := func(kind, request string) { Equal(t, secret.observe(kind, request), plain.observe(kind, request)) }
		// Publishing over an item that low is cleared for would retract it, which is a
		// documented exception. So high reuses only IDs that low has yet to use.
		lowHolds := map[string]bool{}
		hiddenID := func(t *rapid.T) string {
			id := rapid.SampledFrom([]string{"a", "b", "x", "y", "z"}).Draw(t, "hidden id")
			if lowHolds[id] {
				return "w"
			}
			return id
		}
		ask := func(t *rapid.T) {
			kind, request := drawLowRequest(t)
			same(kind, request)
			for id := range strings.FieldsSeq(plain.high.Items("t")) {
				lowHolds[id] = true
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"": func(*rapid.T) { same("", "") }, "low asks": ask, "low asks again": ask, "low asks once more": ask,
			"high publishes openly": func(t *rapid.T) {
				id, name := rapid.SampledFrom([]string{"c", "d", "e"}).Draw(t, "id"), rapid.SampledFrom([]string{white, green}).Draw(t, "label")
				for _, w := range both {
					w.high.PublishAs("t", id, name)
				}
			},
			"high publishes in secret": func(t *rapid.T) {
				for range rapid.IntRange(1, 4).Draw(t, "count") {
					secret.high.PublishAs("t", hiddenID(t), rapid.SampledFrom([]string{amber, red}).Draw(t, "label"))
				}
			},
			"high retracts in secret": func(t *rapid.T) { secret.high.Try("set", retract("t", hiddenID(t))) },
			"hidden topics appear": func(*rapid.T) {
				secret.g.Topic("hidden", func(t *policy.Topic) { t.Label = secret.g.Label(amber).ID })
				secret.high.Try("set", create("own-hidden", "sec-label#label=Catalog:TLP:RED"))
				secret.high.Publish("hidden", "a")
				secret.high.Publish("own-hidden", "a")
			},
			"low confirms": func(*rapid.T) {
				for _, w := range both {
					w.low.Ack()
				}
			},
			"low is away for a while": func(*rapid.T) {
				for _, w := range both {
					w.low.Drop()
					if w == secret {
						w.high.PublishAs("t", "y", red)
					}
					w.high.Publish("t", "e")
					w.connect()
				}
			},
		})
	})
}
