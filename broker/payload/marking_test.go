package payload_test

import (
	"fmt"
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

const amber1, strict2 = `"marking-definition--f88d31f6-486f-44da-b317-01333bde0b82"`, `"marking-definition--939a9414-2ddd-4d32-a0cd-375ea402b003"`

func bundle(objects string) string {
	return string(payload.STIX.Contain(`{"type":"bundle","id":"bundle--1","objects":[` + objects + `]}`))
}

func markingOf(t *testing.T, document string) (payload.Marking, error) {
	root, err := wire.Parse([]byte(document))
	Must(t, err)
	return map[string]payload.Type{payload.NSIODEF: payload.IODEF, payload.NSJSON: payload.STIX}[root.Name.Space].Marking(root)
}

func TestTheHighestMarkingIsFound(t *testing.T) {
	for document, want := range map[string]string{
		Payload("<a/>"):                       "",
		Payload("<a restriction='default'/>"): "",
		Payload("<a restriction='white'/>"):   "TLP:CLEAR",
		Payload("<a restriction='partner'><b restriction=' amber '/></a><c restriction='public'/>"):              "TLP:AMBER",
		Payload("<a restriction='private'/>"):                                                                    "TLP:RED",
		Payload("<a restriction='&#114;ed'/>"):                                                                   "TLP:RED",
		Payload("<a restriction='ext-value' ext-restriction='TLP:AMBER+STRICT'/>"):                               "TLP:AMBER+STRICT",
		Payload("<a restriction='reed'/>"):                                                                       "error",
		bundle(`{}`):                                                                                             "",
		bundle(`{"object_marking_refs":[` + amber1 + `]}`):                                                       "TLP:AMBER",
		bundle(`{"object_marking_refs":[` + amber1 + `],"object_marking_refs":[]}`):                              "TLP:AMBER",
		bundle(`{"object_marking_refs":[` + amber1 + `],"granular_markings":[{"marking_ref":` + strict2 + `}]}`): "TLP:AMBER+STRICT",
		bundle(`{"type":"marking-definition","definition":{"tlp":"red"}}`):                                       "TLP:RED",
		bundle(`{"extensions":{"e":{"tlp_2_0":"green"}}}`):                                                       "TLP:GREEN",
	} {
		got, err := markingOf(t, document)
		if err != nil {
			got.Highest = "error"
		}
		Equal(t, document+got.Highest, document+want)
	}
}

func TestAMarkingIsPartialUnlessEachIncidentOrObjectHasOne(t *testing.T) {
	const marked = `{"type":"indicator","id":"indicator--1","object_marking_refs":[` + amber1 + `]}`
	for document, want := range map[string]bool{
		Payload("<a restriction='public'><b/></a><a restriction='green'/>"):                    false,
		Payload("<a><b restriction='public'/></a>"):                                            true,
		Payload("<a restriction='public'/><a restriction='default'/>"):                         true,
		"<Incident xmlns='" + payload.NSIODEF + "'><Contact restriction='public'/></Incident>": true,
		string(payload.STIX.Contain(marked)):                                                   false,
		bundle(marked + `,{"type":"marking-definition"}`):                                      false,
		bundle(marked + `,{"type":"indicator"}`):                                               true,
		bundle(`{"granular_markings":[{"marking_ref":` + amber1 + `}]}`):                       true,
	} {
		got, err := markingOf(t, document)
		Must(t, err)
		Equal(t, fmt.Sprint(document, got.Partial), fmt.Sprint(document, want))
	}
}
