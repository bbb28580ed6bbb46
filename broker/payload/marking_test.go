package payload_test

import (
	"testing"

	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/wire"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

func TestTheHighestMarkingIsFound(t *testing.T) {
	bundle := func(objects string) string {
		return string(payload.STIX.Contain(`{"type":"bundle","id":"bundle--1","objects":[` + objects + `]}`))
	}
	const amber1, strict2 = `"marking-definition--f88d31f6-486f-44da-b317-01333bde0b82"`, `"marking-definition--939a9414-2ddd-4d32-a0cd-375ea402b003"`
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
		root, err := wire.Parse([]byte(document))
		Must(t, err)
		kind := map[string]payload.Type{payload.NSIODEF: payload.IODEF, payload.NSJSON: payload.STIX}[root.Name.Space]
		got, err := kind.Marking(root)
		if err != nil {
			got = "error"
		}
		Equal(t, document+got, document+want)
	}
}
