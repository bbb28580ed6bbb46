package operator_test

import (
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
)

func TestResourcesMayArriveInAnyOrder(t *testing.T) {
	s := newSpace(t)
	const clearance = "Clearance c: platforms: [consumer, provider], upTo: 'TLP:GREEN'"
	s.apply(clearance, theConsumer)
	s.await("Clearance c", "Reconciling", `Grid "soc"`)
	s.await("PlatformGrant consumer", "Reconciling", `Grid "soc"`)
	s.ready(theGrid)
	s.await("Clearance c", "Reconciling", `PlatformGrant "provider"`)
	s.await("PlatformGrant consumer", "Ready", `no Topic declares "t"`)
	s.ready(theTopic+", label: 'TLP:GREEN'", theProvider, clearance)
	s.publish("a")
	Equal(t, s.items(), "a")
	Equal(t, fmt.Sprint(get(s, "c", &v1alpha1.Clearance{}).Status.Labels), "[TLP:CLEAR TLP:GREEN]")

	s.kubectl("delete", "clearance", "c")
	topics, err := s.connect("consumer").Topics(t.Context())
	Must(t, err)
	Equal(t, len(topics), 0)
}

func TestDeletingTheGridOrTheNamespaceFirstLeavesNothingStuck(t *testing.T) {
	s := working(t).ready("Clearance c: platforms: [consumer]", "Topic erased: payloadType: JSON, deletionPolicy: Delete")
	s.kubectl("delete", "grid", "soc")
	s.kubectl("delete", "grants,topics,clearances", "--all", "--timeout=1m")

	s = working(t)
	Must(t, s.cluster.Delete(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: s.name}}))
	s.awaitGone(s.name, &corev1.Namespace{})
}

func TestAGridThatNeverStartedNamesItsIssuerAndBlocksNoDeletion(t *testing.T) {
	s := newSpace(t)
	s.apply(theGrid+" tls: {issuerRef: {name: corp-ca, kind: ClusterIssuer}}", theConsumer, theTopic)
	s.await("Grid soc", "Reconciling", `ClusterIssuer "corp-ca"`)
	s.await("Topic t", "Reconciling", "waiting for a broker")
	s.kubectl("delete", "grants,topics", "--all", "--timeout=1m")
}

func TestDataIsKeptUnlessTheDeletionPolicySaysDelete(t *testing.T) {
	s := working(t)
	for _, c := range []struct{ resource, erasing, kind string }{
		{theTopic, ", deletionPolicy: Delete", "topic"},
		{theGrid, " storage: {volume: {deletionPolicy: Delete}}", "grid"},
	} {
		s.publish("a")
		for _, step := range [][2]string{{"", "a"}, {c.erasing, ""}} {
			s.ready(c.resource + step[0])
			if s.kubectl("delete", c.kind, "--all"); c.kind == "grid" {
				s.awaitGone("soc-broker-0", &corev1.Pod{})
				s.awaitGone("soc-broker-tls", &corev1.Secret{})
			}
			s.ready(c.resource, theTopic)
			Eventually(t, func() error {
				_, err := s.tryConnect(s.secretOf("consumer"))
				_, other := s.tryConnect(s.secretOf("provider"))
				return errors.Join(err, other)
			})
			Equal(t, s.items(), step[1])
		}
	}
}

func TestATopicThatNeverHeldItsNodeErasesNothing(t *testing.T) {
	s := working(t)
	s.publish("a")
	s.apply("Topic twin: payloadType: JSON, node: t, deletionPolicy: Delete")
	s.await("Topic twin", "Stalled", `older Topic "t"`)
	// Another finalizer makes sure that it is the last of the two to go.
	s.kubectl("patch", "topic", "twin", "--type=json", "-p", `[{"op":"add","path":"/metadata/finalizers/-","value":"example.com/hold"}]`)
	s.kubectl("delete", "topic", "twin", "--wait=false")
	s.kubectl("delete", "topic", "t")
	s.ready("Topic later: payloadType: JSON")
	s.kubectl("patch", "topic", "twin", "--type=merge", "-p", `{"metadata":{"finalizers":null}}`)
	s.ready(theTopic)
	Equal(t, s.items(), "a")
}

func TestTheGridRunsOnAfterItsBrokerIsKilledOrStopped(t *testing.T) {
	s := working(t)
	subscription := s.subscribe(s.connect("consumer"))
	Must(t, subscription.Close())
	s.publish("a")
	s.broker().Kill()
	Eventually(t, func() error { _, err := s.tryConnect(s.secretOf("consumer")); return err })
	id, _ := s.next(s.subscribe(s.connect("consumer")))
	Equal(t, id, "a")

	running := s.broker()
	running.Stop()
	Equal(t, running.ProcessState.ExitCode(), 0)
}

func TestStatusShowsPendingRequestsAndExcludedItems(t *testing.T) {
	s := working(t).ready(theTopic+", accessModel: Authorize", "PlatformGrant guest:", "Clearance c: platforms: [provider], upTo: 'TLP:RED'")
	Equal(t, fmt.Sprint(s.subscribe(s.connect("guest")).Pending()), "[t]")
	eventually(s, "t", func(topic *v1alpha1.Topic) bool {
		return slices.Equal(topic.Status.PendingSubscriptions, []string{"guest@grid.example"})
	})

	_, err := s.connect("provider").Publish(t.Context(), "t", client.Item{Label: "TLP:RED", Payload: []byte("1")})
	Must(t, err)
	s.apply(theTopic+", allowedLabels: ['TLP:CLEAR']", "Topic twin: payloadType: JSON, node: t")
	s.await("Topic t", "Stalled", "1 stored items", "purgeExcludedItems")
	s.await("Topic twin", "Stalled", `older Topic "t"`)
	s.ready(theTopic + ", allowedLabels: ['TLP:CLEAR'], purgeExcludedItems: true")
}

func TestAtRestTheOperatorWritesNothingEvenAfterARestart(t *testing.T) {
	s := working(t).ready("Clearance c: platforms: [consumer]", "PlatformGrant gone: revoked: true", theGrid+" service: {type: NodePort, annotations: {a: b}}")
	shared.Operator.Stop()
	s.publish("while the operator is down")
	before, err := shared.OperatorRequests()
	Must(t, err)
	Must(t, shared.StartOperator())
	working(t) // by the time this is ready, the operator has been over everything

	after, err := shared.OperatorRequests()
	Must(t, err)
	for _, r := range after[len(before):] {
		if r.Writes() && r.ObjectRef.Namespace == s.name {
			t.Errorf("%s %s", r.Verb, r.RequestURI)
		}
	}
	Equal(t, get(s, "t", &v1alpha1.Topic{}).Generation+get(s, "consumer", &v1alpha1.PlatformGrant{}).Generation, 2) // no spec was written
}

func TestWithoutCertManagerTheStatusSaysSoUntilItComes(t *testing.T) {
	c, err := cluster.StartWithoutCertManager(t.Context())
	t.Cleanup(func() { Must(t, c.Stop()) })
	Must(t, err)
	watched, unwatched := newSpaceIn(t, c), newSpaceIn(t, c)
	Must(t, c.StartOperator("--watch-namespaces", watched.name))
	unwatched.apply(theGrid)
	watched.apply(theGrid, theTopic, theProvider)
	watched.await("Grid soc", "Reconciling", "cert-manager is not installed")
	Must(t, c.InstallCertManager(t.Context()))
	watched.ready(theGrid, theTopic, theProvider).publish("a")
	Equal(t, get(unwatched, "soc", &v1alpha1.Grid{}).Status.ObservedGeneration, -1)
}

func TestStatusShowsReceiversPeersAndChains(t *testing.T) {
	var healthy atomic.Bool
	app := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(map[bool]int{true: http.StatusAccepted, false: http.StatusServiceUnavailable}[healthy.Load()])
	}))
	defer app.Close()
	s := working(t)
	s.ready(fmt.Sprintf("%s, receiver: {url: %q, topics: [t], caBundle: %q}", theConsumer, app.URL, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: app.Certificate().Raw})))
	s.publish("a")
	s.await("PlatformGrant consumer", "ReceiverFailing", "503")
	healthy.Store(true)
	eventually(s, "consumer", func(g *v1alpha1.PlatformGrant) bool {
		return meta.IsStatusConditionFalse(g.Status.Conditions, "ReceiverFailing")
	})

	partner := newSpace(t).ready("Grid soc: domain: partner.example", theTopic, theProvider)
	peer := func(domain string, other *space) string {
		address, err := shared.BrokerAddress(t.Context(), other.name, "soc", resources.PortPeer)
		Must(t, err)
		return fmt.Sprintf("peers: [{domain: %s, address: %q, caBundle: %q}]", domain, address, get(other, "soc-broker-tls", &corev1.Secret{}).Data["ca.crt"])
	}
	s.ready(theGrid+" "+peer("partner.example", partner), theTopic+", chainFrom: [{service: broker.partner.example, node: t}]")
	eventually(s, "soc", func(g *v1alpha1.Grid) bool { return strings.Contains(g.Status.Peers[0].Message, "is not a peer") })
	s.await("Topic t", "Ready", `nothing comes from "t"`)

	partner.ready("Grid soc: domain: partner.example, "+peer("grid.example", s), "PlatformGrant their-chains: jid: broker.grid.example, subscribe: [t]")
	Lacks(t, partner.kubectl("get", "secrets", "-o", "name"), "their-chains")
	eventually(s, "soc", func(g *v1alpha1.Grid) bool { return g.Status.Peers[0].Connected })
	eventually(s, "t", func(topic *v1alpha1.Topic) bool { return topic.Status.Chains[0].Subscribed })
	live := s.subscribe(s.connect("consumer"))
	partner.publish("b")
	id, _ := s.next(live)
	Equal(t, id, "b")
}
