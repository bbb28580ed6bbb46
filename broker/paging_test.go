package broker_test

import (
	"fmt"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func rsm(content string) string {
	return "<set xmlns='http://jabber.org/protocol/rsm'>" + content + "</set>"
}

func textOf(e *wire.Element, name string) string {
	if found := Find(e, name); len(found) > 0 {
		return found[0].Text()
	}
	return ""
}

func TestEveryListPagesForwardsAndBackwards(t *testing.T) {
	g := New(t, func(g *Grid) { g.Policy.Limits.PageSize = 3 })
	g.Grant("reader", "own *")
	for _, name := range []string{"a", "b", "c", "d", "e"} {
		g.Topic(name)
	}
	c := g.Login("reader")
	c.Publish("a", "a", "b", "c", "d", "e")
	for name, list := range map[string]struct {
		request func(set string) string
		attr    string
	}{
		"topics":     {func(set string) string { return discoItems("", set) }, "node"},
		"item list":  {func(set string) string { return discoItems("a", set) }, "name"},
		"item query": {func(set string) string { return PubSub("<items node='a'/>%s", set) }, "id"},
	} {
		page := func(set string) string {
			result := c.Get(list.request(set))
			return fmt.Sprintf("%s: [%s] %s..%s at %s of %s", name, Attrs(result, "item", list.attr),
				textOf(result, "first"), textOf(result, "last"), Attrs(result, "first", "index"), textOf(result, "count"))
		}
		for set, want := range map[string]string{
			"<max>2</max>":                   "[a b] a..b at 0 of 5",
			"<max>2</max><after>b</after>":   "[c d] c..d at 2 of 5",
			"<after>d</after>":               "[e] e..e at 4 of 5",
			"<after>e</after>":               "[] .. at  of 5",
			"<max>2</max><before/>":          "[d e] d..e at 3 of 5",
			"<max>2</max><before>d</before>": "[b c] b..c at 1 of 5",
			"<before>a</before>":             "[] .. at  of 5",
			"<max>1</max><index>3</index>":   "[d] d..d at 3 of 5",
			"<index>9</index>":               "[] .. at  of 5",
			"<max>0</max>":                   "[] .. at  of 5",
			"<max>1000</max>":                "[a b c] a..c at 0 of 5",
		} {
			Equal(t, set+page(rsm(set)), set+name+": "+want)
		}
		Contains(t, page(""), "of 5") // a cut result says so, even unasked
		Equal(t, c.Try("get", list.request(rsm("<max>-1</max>"))), "modify bad-request")
	}
	Equal(t, c.Items("a"), "c d e")
	Equal(t, c.Try("get", PubSub("<items node='a'/>%s", rsm("<after>gone</after>"))), "cancel item-not-found")
	Equal(t, Attrs(c.Get(PubSub("<items node='a'><item id='d'/><item id='gone'/><item id='a'/></items>")), "item", "id"), "a d")
	for set, want := range map[string]string{"<max>1</max><after>a</after>": "c at 1", "<max>2</max><before/>": "c e at 1", "<index>2</index>": "e at 2"} {
		named := c.Get(PubSub("<items node='a'><item id='e'/><item id='c'/><item id='a'/></items>%s", rsm(set)))
		Equal(t, Attrs(named, "item", "id")+" at "+Attrs(named, "first", "index"), want)
	}
	Equal(t, Attrs(c.Get(PubSub("<affiliations/>%s", rsm("<max>2</max><before/>"))), "affiliation", "node"), "d e")
}

func TestAPageIsCutToFitAStanza(t *testing.T) {
	g := exchange(t, func(g *Grid) { g.Policy.Limits.MaxStanzaSize = 20_000 })
	flood(g.Login("provider"), "t", 10, 6000)
	consumer := g.Login("consumer")
	for _, request := range []string{PubSub("<items node='t'/>"), PubSub("<items node='t'><item id='1'/><item id='2'/><item id='3'/><item id='4'/></items>")} {
		answer := consumer.IQ("get", Service, request)
		if len(answer.Raw()) > 20_000 || len(Find(answer, "item")) != 2 || textOf(answer, "count") == "" {
			t.Fatalf("%d bytes with items %s and count %q", len(answer.Raw()), Attrs(answer, "item", "id"), textOf(answer, "count"))
		}
	}
}
