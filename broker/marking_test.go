package broker_test

import (
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func honourMarkings(t *policy.Topic) { t.LabelFromPayload = true }

func TestTheMarkingInsideAPayloadLabelsIt(t *testing.T) {
	g := labelled(t)
	g.Topic("t", honourMarkings)
	high, low := g.Login("high").Subscribe("t"), g.Login("low").Subscribe("t")
	report := Payload("<Incident restriction='green'><Contact restriction='red'/></Incident>")
	high.Set(Publication("t", "a", report))
	Equal(t, textOf(high.Hears("a"), "displaymarking"), red)
	Equal(t, high.Try("set", Publication("t", "b", report, g.Marked(amber))), "modify not-acceptable")
	Equal(t, low.Try("set", Publication("t", "b", report)), "auth forbidden insufficient-clearance")
	high.Set(Publication("t", "c", Payload("<Incident restriction='white'/>"), g.Marked(amber)))
	Equal(t, low.Heard(), "")
}

func TestAMarkingOnAPartDoesNotLowerTheWhole(t *testing.T) {
	g := labelled(t)
	g.Topic("t", honourMarkings, func(t *policy.Topic) { t.DefaultLabel = g.Label(amber).ID })
	high := g.Login("high")
	high.Set(Publication("t", "part", Payload("<Incident><Contact restriction='public'/></Incident>")))
	high.Set(Publication("t", "whole", Payload("<Incident restriction='public'><Contact/></Incident>")))
	Equal(t, g.Login("low").Items("t"), "whole")
}

func TestOnlyAFullyClearedOwnerCanStopATopicFromHonouringMarkings(t *testing.T) {
	g := labelled(t)
	high, low := g.Login("high"), g.Login("low")
	high.Set(create("own-t", "pubsub#type=STIX", "xmppgrid#label_from_payload=1", "sec-label#clearance=Catalog:"+white))
	low.Set(configure("own-t", "pubsub#title=fine", "pubsub#type="+payload.NSJSON, "xmppgrid#label_from_payload=1"))
	for _, field := range []string{"xmppgrid#label_from_payload=0", "pubsub#type=JSON"} {
		Equal(t, low.Try("set", configure("own-t", field)), "auth forbidden")
	}
	high.Set(configure("own-t", "xmppgrid#label_from_payload=0"))
}

func TestAMarkingAlongAChainKeepsTheLabelsCategories(t *testing.T) {
	g := exchange(t, func(g *Grid) {
		g.Policy.Labels = label.Policy{ID: "1.1", Labels: []label.Definition{
			{Name: white, Classification: 1}, {Name: green, Classification: 2}, {Name: amber, Classification: 3},
			{Name: "GREEN-X", ESS: "MRECAQIGASkxCTAHgAEqoQIFAA=="}, // classification 2, and one category
		}, Default: white}
	})
	g.Clear("provider", "GREEN-X")
	g.Clear("consumer", amber)
	g.Topic("copy", from(Service, "t"), honourMarkings)
	consumer, provider := g.Login("consumer").Subscribe("copy"), g.Login("provider")
	report := Payload("<Incident restriction='amber'/>")
	provider.Set(Publication("t", "compartmented", report, g.Marked("GREEN-X")))
	provider.Set(Publication("t", "plain", report, g.Marked(green)))
	Equal(t, textOf(consumer.Hears("plain"), "displaymarking"), amber)
}
