package compile_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/internal/manifest"
	"github.com/xmppgrid/xmppgrid/internal/pki"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// input reads resources given as "Kind name: spec", oldest first. The Grid comes
// first. A name that ends in ! is being deleted.
func input(t testing.TB, resources ...string) compile.Input {
	var text strings.Builder
	for _, resource := range resources {
		head, spec, _ := strings.Cut(resource, ":")
		kind, name, _ := strings.Cut(head, " ")
		if name, deleted := strings.CutSuffix(name, "!"); deleted {
			fmt.Fprintf(&text, "metadata: {name: %s, deletionTimestamp: '2029-01-01T00:00:00Z'}\n", name)
		} else {
			fmt.Fprintf(&text, "metadata: {name: %s}\n", name)
		}
		common := map[bool]string{true: "domain: grid.example", false: "gridRef: {name: soc}"}[kind == "Grid"]
		fmt.Fprintf(&text, "apiVersion: xmppgrid.dev/v1alpha1\nkind: %s\nspec: {%s, %s}\n---\n", kind, common, spec)
	}
	set := manifest.Parse([]manifest.File{{Text: text.String()}})
	Must(t, set.Err())
	grids, _ := manifest.Grids(set.Objects)
	return compile.Input{
		Resources: grids[0].Resources, Now: now, IssuedKey: func(g *v1alpha1.PlatformGrant) string { return "key of " + g.Name },
		Secret: func(ref v1alpha1.SecretKeyReference) ([]byte, bool) {
			return []byte("hunter2" + strings.TrimPrefix(ref.Key, "k")), ref.Name == "there"
		},
	}
}

// summary gives each platform of the Policy, with - before one that is revoked.
func summary(r compile.Result) string {
	var all []string
	for _, p := range r.Policy.Platforms {
		all = append(all, map[bool]string{true: "-"}[p.Revoked]+p.Grant)
	}
	return strings.Join(all, " ")
}

func verdict(r compile.Result, kind compile.Kind, name string) compile.Verdict {
	return r.Verdicts[compile.Ref{Kind: kind, Name: name}]
}

func TestResourcesBecomeConfigurationsAndRights(t *testing.T) {
	r := compile.Compile(input(t,
		"Grid soc: roles: [{name: sensor, publish: ['posture-*'], readOnly: true}], limits: {maxStanzaSize: 64Ki, topicsPerPlatform: 0}",
		"Topic incidents: node: MILEHost, payloadType: 'urn:ietf:params:xml:ns:iodef-2.0', retention: 1d12h, persistItems: false, accessModel: Authorize",
		"PlatformGrant siem: jid: SIEM@Grid.Example, publish: [MILEHost, typo], roles: [sensor], expiresAt: '2031-01-01T00:00:00Z'",
		"PlatformGrant own-key: credentials: {publicKeys: ['sha256:"+strings.Repeat("/", 42)+"8=', 'sha256:"+strings.Repeat("AB", 32)+"']}",
	))
	topic, siem := r.Policy.Topics[0], r.Policy.Platforms[0]
	Equal(t, fmt.Sprintln(topic.Node, topic.Resource, topic.PayloadType, topic.Retention, topic.PersistItems, topic.AccessModel), "MILEHost incidents IODEF 36h0m0s false authorize\n")
	Equal(t, fmt.Sprintln(siem.JID, siem.Publish, siem.Subscribe, siem.ReadOnly, siem.Keys), "siem@grid.example [MILEHost typo posture-*] [] true [key of siem]\n")
	Equal(t, fmt.Sprint(r.Policy.Platforms[1].Keys), "[sha256:"+strings.Repeat("ff", 32)+" sha256:"+strings.Repeat("ab", 32)+"]")
	Equal(t, fmt.Sprint(r.Policy.Limits), "{65536 10000 16 0 500}")
	Equal(t, verdict(r, compile.Grant, "siem").Note, `"typo"`)
	Equal(t, r.Until.Year(), 2031)
}

func TestTheOrderOfTheInputMakesNoDifference(t *testing.T) {
	in := input(t, "Grid soc:", "Topic a: payloadType: JSON", "Topic b: payloadType: JSON, node: a", "Clearance c: platforms: [a, b], upTo: 'TLP:RED'",
		"PlatformGrant a:", "PlatformGrant b: credentials: {passwordSecretRef: {name: there, key: k}}")
	first := compile.Compile(in)
	slices.Reverse(in.Topics)
	slices.Reverse(in.Grants)
	Equal(t, reflect.DeepEqual(compile.Compile(in), first), true)
	encoded, err := json.Marshal(first.Policy)
	Must(t, err)
	Lacks(t, string(encoded), "hunter2", base64.RawStdEncoding.EncodeToString([]byte("hunter")))
}

func TestAFaultyResourceGetsNoAccessAndHoldsUpNoOther(t *testing.T) {
	r := compile.Compile(input(t, "Grid soc:",
		"Topic incidents: payloadType: JSON, label: 'TLP:AMBR'", "Topic good: payloadType: JSON", "Topic twin: payloadType: JSON, node: good",
		"PlatformGrant role: roles: [missing]", "PlatformGrant far: jid: a@far.example", "PlatformGrant good:",
		"PlatformGrant secret: credentials: {passwordSecretRef: {name: absent, key: k}}",
		"Clearance typo: platforms: [good], upTo: RED", "Clearance early: platforms: [good, later], upTo: 'TLP:GREEN'",
	))
	Equal(t, summary(r)+" "+r.Policy.Topics[0].Resource+fmt.Sprint(len(r.Policy.Topics), r.Policy.Clearances[0].Platforms, len(r.Policy.Clearances)), "good secret good1 [good@grid.example] 1")
	Equal(t, r.Policy.Platforms[1].Password == nil && r.Policy.Platforms[1].Keys == nil, true)
	for ref, want := range map[compile.Ref]string{
		{Kind: compile.Topic, Name: "incidents"}: `spec.label: label "TLP:AMBR" is not in Grid "soc"; its labels are TLP:CLEAR, TLP:GREEN`,
		{Kind: compile.Topic, Name: "twin"}:      `the older Topic "good"`,
		{Kind: compile.Grant, Name: "role"}:      `role "missing"`,
		{Kind: compile.Grant, Name: "far"}:       "far.example",
		{Kind: compile.Grant, Name: "secret"}:    `waiting for Secret "absent"`,
		{Kind: compile.Clearance, Name: "typo"}:  "spec.upTo",
		{Kind: compile.Clearance, Name: "early"}: `waiting for PlatformGrant "later"`,
	} {
		problem := r.Verdicts[ref].Problem
		Contains(t, problem.Error(), want)
		Equal(t, problem.Waiting, strings.HasPrefix(want, "waiting"))
	}
}

func TestAFaultyGridStillRevokesAndKeepsItsLastCatalog(t *testing.T) {
	in := input(t, "Grid soc: tls: {clientCABundle: nonsense}, securityPolicy: {id: '1.1', defaultLabel: A, labels: [{name: A, ess: AAAA}]}",
		"PlatformGrant revoked: revoked: true, roles: [missing]", "PlatformGrant expired: expiresAt: '2029-01-01T00:00:00Z'", "PlatformGrant deleted!:")
	in.Grid.Status.SecurityPolicy = &v1alpha1.SecurityPolicy{ID: "1.1", DefaultLabel: "OLD", Labels: []v1alpha1.Label{{Name: "OLD"}}}
	r := compile.Compile(in)
	Equal(t, summary(r)+" "+r.Policy.Labels.Default+r.Policy.ClientCAs, "-revoked -expired -deleted OLD")
	Contains(t, verdict(r, compile.Grid, "soc").Problem.Error(), `spec.securityPolicy: label "A"`)
}

func TestWhenTwoGrantsNameOneJID(t *testing.T) {
	for _, c := range []struct{ older, newer, want string }{
		{"old:", "new: jid: old@grid.example", "old"},
		{"old:", "new: jid: OLD@grid.example, revoked: true", "-old"},
		{"old: revoked: true", "new: jid: old@grid.example", "-old"},
		{"old:", "new!: jid: old@grid.example", "old"},
		{"old!:", "new: jid: old@grid.example", "-old"},
	} {
		r := compile.Compile(input(t, "Grid soc:", "PlatformGrant "+c.older, "PlatformGrant "+c.newer))
		Equal(t, c.older+c.newer+summary(r), c.older+c.newer+c.want)
		Equal(t, verdict(r, compile.Grant, "new").Problem.Reason, "JIDTaken")
	}
}

func TestOnlyTheTopicThatHoldsANodeCanEraseIt(t *testing.T) {
	in := input(t, "Grid soc:", "Topic kept!: payloadType: JSON", "Topic erased!: payloadType: JSON, deletionPolicy: Delete",
		"Topic live: payloadType: JSON", "Topic twin!: payloadType: JSON, node: live, deletionPolicy: Delete",
		"Topic never-served!: payloadType: JSON, deletionPolicy: Delete")
	for _, served := range in.Topics[:3] {
		served.Status.Node = served.Name
	}
	r := compile.Compile(in)
	Equal(t, fmt.Sprint(r.Policy.Erase, len(r.Policy.Topics)), "[erased] 1")
}

func TestAPasswordIsTheSameWithTheLineEndOfItsFile(t *testing.T) {
	in := input(t, "Grid soc:", "PlatformGrant a: credentials: {passwordSecretRef: {name: there, key: k}}")
	in.Passwords = new(compile.Passwords)
	with := func(key string) *policy.Password {
		in.Grants[0].Spec.Credentials.PasswordSecretRef.Key = key
		return compile.Compile(in).Policy.Platforms[0].Password
	}
	Equal(t, with("k").Equal(with("k\r\n")), true)
	Equal(t, with("k").Equal(with("k ")), false)
}

func TestOptionalFieldsReachThePolicyAndTheWorkload(t *testing.T) {
	in := input(t,
		"Grid soc: topicDefaults: {payloadType: STIX, accessModel: Authorize}, tokens: {keyRevision: 3}, storage: {postgres: {secretRef: {name: there, key: k}}},"+
			" tls: {dnsNames: [more.example]}, pod: {tolerations: [{key: spot}]}",
		"Topic t: payloadType: IODEF, sendLastPublishedItem: OnSubscribe, labelFromPayload: true, itemExpiry: 2h",
		"PlatformGrant p: subscribe: [t], transmitter: {issuer: i, eventTypes: ['urn:*']}, receiver: {url: 'https://r.example', topics: [t], passThrough: true}",
	)
	p := compile.Compile(in).Policy
	Equal(t, fmt.Sprintln(p.TopicDefaults.PayloadType, p.TopicDefaults.AccessModel, p.TokenKeyRevision), "STIX authorize 3\n")
	Equal(t, fmt.Sprintln(p.Topics[0].SendLastItem, p.Topics[0].LabelFromPayload, p.Topics[0].ItemExpiry), "true true 2h0m0s\n")
	Equal(t, fmt.Sprintln(p.Platforms[0].Transmitter.EventTypes, p.Platforms[0].Receiver.PassThrough), "[urn:*] true\n")
	Contains(t, fmt.Sprint(resources.ServerCertificate(in.Grid, "").Spec.DNSNames), "more.example")
	pod := resources.StatefulSet(in.Grid, "image").Spec.Template.Spec
	Equal(t, pod.Tolerations[0].Key+" "+pod.TopologySpreadConstraints[0].TopologyKey, "spot kubernetes.io/hostname")
}

func TestPeersRemotePlatformsAndSources(t *testing.T) {
	ca, err := pki.NewCA("theirs")
	Must(t, err)
	pasted := strconv.Quote("  " + strings.ReplaceAll(string(ca.CertPEM), "\n", "\r\n  "))
	r := compile.Compile(input(t,
		"Grid soc: peers: [{domain: partner.example, caBundle: "+pasted+"}, {domain: broker.grid.example, caBundle: "+pasted+"}, {domain: typo.example, caBundle: "+pasted+", labels: [RED]}]",
		"PlatformGrant analyst: jid: a@partner.example", "PlatformGrant their-chains: jid: broker.partner.example", "PlatformGrant orphan: jid: a@typo.example",
		"PlatformGrant with-key: jid: b@partner.example, credentials: {keyRevision: 1}",
		"Topic copy: payloadType: JSON, chainFrom: [{node: t}, {service: broker.partner.example, node: t}]", "Topic loop: payloadType: JSON, chainFrom: [{node: loop}]",
	))
	Equal(t, len(r.Policy.Peers), 1)
	Equal(t, r.Policy.Peers[0].CAs+fmt.Sprint(len(r.Policy.Peers[0].Labels)), string(ca.CertPEM)+"1")
	Contains(t, verdict(r, compile.Grid, "soc").Problem.Error(), "spec.peers[1].domain")
	Equal(t, summary(r)+fmt.Sprint(r.Policy.Platforms[0].Keys), "analyst their-chains[]")
	Equal(t, fmt.Sprint(len(r.Policy.Topics), r.Policy.Topics[0].ChainFrom), "1 [{broker.grid.example t} {broker.partner.example t}]")
}

func TestAFaultyTransmitterIsShutAndAFaultyReceiverPaused(t *testing.T) {
	const token = "bearerTokenSecretRef: {name: there, key: k}"
	r := compile.Compile(input(t, "Grid soc:",
		"PlatformGrant good: subscribe: ['*'], transmitter: {issuer: i, "+token+"}, receiver: {url: 'https://app.example/e', topics: [t], "+token+"}",
		"PlatformGrant same-token: transmitter: {issuer: i, "+token+"}",
		"PlatformGrant no-token: transmitter: {issuer: i, jwksURL: 'https://idp.example', bearerTokenSecretRef: {name: absent, key: k}}",
		`PlatformGrant secret-key: transmitter: {issuer: i, jwks: '{"keys":[{"kty":"oct","k":"c2VjcmV0"}]}'}`,
		"PlatformGrant beyond: receiver: {url: 'https://app.example', topics: [t]}",
		"PlatformGrant login: own: [t], receiver: {url: 'https://a:b@app.example', topics: [t]}",
	))
	good := r.Policy.Platforms[0]
	Equal(t, fmt.Sprintln(good.Transmitter.Audience, good.Transmitter.Dialect, good.Transmitter.TokenHash == policy.HashToken("hunter2"), good.Receiver.Audience, good.Receiver.Token),
		"https://grid.example RFC8935 true https://app.example/e hunter2\n")
	var reasons []string
	for _, p := range r.Policy.Platforms[1:] {
		Equal(t, p.Transmitter == nil && (p.Receiver == nil || p.Receiver.URL == "" && len(p.Receiver.Topics) == 1), true)
		reasons = append(reasons, verdict(r, compile.Grant, p.Grant).Problem.Reason)
	}
	Equal(t, strings.Join(reasons, " "), "TokenTaken SecretNotFound InvalidKeys NotSubscribable InvalidURL")
}

func TestGrantsThatWouldOverfillThePolicyHoldUpNoRevocation(t *testing.T) {
	all := []string{"Grid soc: roles: [{name: large}]"}
	for i := range 300 {
		all = append(all, fmt.Sprintf("PlatformGrant p%03d: roles: [large, large]", i))
	}
	in := input(t, append(all, "PlatformGrant z: revoked: true")...)
	in.Grid.Spec.Roles[0].Publish = slices.Repeat([]v1alpha1.Node{v1alpha1.Node(strings.Repeat("x", 1000))}, 1000)
	r := compile.Compile(in)
	Equal(t, len(r.Policy.Platforms[0].Publish), 1000)
	Equal(t, verdict(r, compile.Grant, "p132").Problem.Reason, "")
	Equal(t, verdict(r, compile.Grant, "p133").Problem.Reason, "PolicyTooLarge") // 128 MiB hold 133 of 1,003,000 bytes
	Contains(t, summary(r), "p132 -z")
}

func TestABearerTokenIsBounded(t *testing.T) {
	in := input(t, "Grid soc:", "PlatformGrant p: transmitter: {issuer: i, bearerTokenSecretRef: {name: there, key: k}}")
	in.Secret = func(v1alpha1.SecretKeyReference) ([]byte, bool) { return []byte(strings.Repeat("x", 8193)), true }
	Contains(t, verdict(compile.Compile(in), compile.Grant, "p").Problem.Message, "at most 8192")
}
