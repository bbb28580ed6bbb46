package operator_test

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
)

func TestWhatSomeoneEditsOrDeletesIsPutBack(t *testing.T) {
	s := working(t)
	secret, pod := get(s, "consumer-grid", &corev1.Secret{}), get(s, "soc-broker-0", &corev1.Pod{})
	s.kubectl("patch", "secret", "consumer-grid", "-p", `{"stringData":{"tls.key":"other","extra":"x"}}`)
	s.kubectl("delete", "secret/provider-grid", "service/soc-broker", "networkpolicy/soc-broker", "pdb/soc-broker", "--wait=false")
	s.kubectl("label", "service", "soc-broker-pods", resources.ManagedByLabel+"-", "theirs=kept")
	s.kubectl("patch", "certificate", "soc-broker-tls", "--type=merge", "-p", `{"spec":{"renewBefore":"100h"}}`)

	eventually(s, "consumer-grid", func(now *corev1.Secret) bool { return reflect.DeepEqual(now.Data, secret.Data) })
	eventually(s, "provider-grid", func(*corev1.Secret) bool { return true })
	eventually(s, "soc-broker", func(service *corev1.Service) bool { return service.Spec.Ports[0].Port == 5222 })
	eventually(s, "soc-broker-pods", func(service *corev1.Service) bool {
		return service.Labels[resources.ManagedByLabel] != "" && service.Labels["theirs"] == "kept"
	})
	eventually(s, "soc-broker-tls", func(c *certmanager.Certificate) bool { return c.Spec.RenewBefore == nil })
	Eventually(t, func() error {
		_, err := s.cluster.Kubectl(t.Context(), "", "-n", s.name, "get", "networkpolicy,pdb", "soc-broker")
		return err
	})
	s.publish("a")
	Equal(t, get(s, "soc-broker-0", &corev1.Pod{}).UID, pod.UID)

	s.kubectl("set", "env", "statefulset/soc-broker", "INJECTED=1")
	eventually(s, "soc-broker", func(set *appsv1.StatefulSet) bool { return set.Spec.Template.Spec.Containers[0].Env == nil })
	s.kubectl("delete", "statefulset", "soc-broker", "--wait=false")
	eventually(s, "soc-broker-0", func(now *corev1.Pod) bool { return now.UID != pod.UID })
	Eventually(t, func() error { _, err := s.tryConnect(s.secretOf("consumer")); return err })
}

func TestALoadBalancersClassIsKeptWhenItsServiceIsPutBack(t *testing.T) {
	s := newSpace(t).ready(theGrid + " service: {type: LoadBalancer}").ready(theGrid + " service: {type: LoadBalancer}, suspend: true")
	service := get(s, "soc-broker", &corev1.Service{})
	s.kubectl("delete", "service", service.Name)
	// It comes back with a class, as from an admission webhook, and with an edit.
	service.ResourceVersion, service.Spec.LoadBalancerClass, service.Spec.Selector = "", new("example.com/balancer"), nil
	Must(t, s.cluster.Create(t.Context(), service))
	s.ready(theGrid + " service: {type: LoadBalancer}")
	eventually(s, service.Name, func(now *corev1.Service) bool { return now.Spec.Selector != nil && now.Spec.LoadBalancerClass != nil })
}

func TestASecretThatIsNotOursIsNeverTouched(t *testing.T) {
	s := newSpace(t)
	for _, name := range []string{"consumer-grid", "soc-broker-tls"} {
		s.kubectl("create", "secret", "generic", name, "--from-literal=mine=1")
	}
	untouched := func(name string) {
		Equal(t, fmt.Sprint(get(s, name, &corev1.Secret{}).Data), "map[mine:[49]]")
	}
	s.apply(theGrid, theConsumer)
	s.await("Grid soc", "Stalled", `Secret "soc-broker-tls"`)
	untouched("soc-broker-tls")
	s.kubectl("delete", "secret", "soc-broker-tls")
	s.await("Grid soc", "Ready")
	s.await("PlatformGrant consumer", "Stalled", `Secret "consumer-grid"`)

	s.ready(theProvider)
	s.apply("PlatformGrant thief: credentials: {secretName: provider-grid}")
	s.await("PlatformGrant thief", "Stalled", `Secret "provider-grid"`)
	s.awaitEvent("involvedObject.name=thief,type=Warning", "NameTaken")
	s.kubectl("delete", "grant", "consumer", "thief")
	untouched("consumer-grid")
	s.connect("provider")
}

func TestCopiesOfAGrantsSecretAreLeftAlone(t *testing.T) {
	s, elsewhere := working(t), newSpace(t)
	original := get(s, "consumer-grid", &corev1.Secret{})
	copies := map[*space]string{s: "my-copy", elsewhere: original.Name}
	for in, name := range copies {
		Must(t, s.cluster.Create(t.Context(), &corev1.Secret{
			ObjectMeta: metav1.ObjectMeta{Namespace: in.name, Name: name, Labels: original.Labels, Annotations: original.Annotations}, Data: original.Data,
		}))
	}
	s.ready(theConsumer + ", credentials: {keyRevision: 1}")
	s.kubectl("delete", "grant", "consumer")
	s.awaitGone("consumer-grid", &corev1.Secret{})
	for in, name := range copies {
		get(in, name, &corev1.Secret{})
	}
}

func TestBrokersAreFencedInAndDoNotBlockADrain(t *testing.T) {
	s := working(t)
	Equal(t, get(s, "soc-broker", &policyv1.PodDisruptionBudget{}).Spec.MaxUnavailable.String(), "1")
	eventually(s, "soc-broker", func(budget *policyv1.PodDisruptionBudget) bool { return budget.Status.DisruptionsAllowed == 1 })
	var admitted []string
	for _, rule := range get(s, "soc-broker", &networkingv1.NetworkPolicy{}).Spec.Ingress {
		if len(rule.Ports) == 0 || slices.ContainsFunc(rule.Ports, func(p networkingv1.NetworkPolicyPort) bool { return p.Port.IntValue() == resources.PortAdmin }) {
			Equal(t, len(rule.From), 1)
			admitted = append(admitted, rule.From[0].NamespaceSelector.MatchLabels[corev1.LabelMetadataName])
		}
	}
	Equal(t, strings.Join(admitted, " "), cluster.OperatorNamespace)
	s.awaitEvent("involvedObject.kind=Grid,type=Normal", "Serving")
}

func (s *space) awaitEvent(selector, text string) {
	s.Helper()
	Eventually(s.T, func() error {
		if events := s.kubectl("get", "events", "--field-selector", selector); !strings.Contains(events, text) {
			return fmt.Errorf("no Event says %q: %s", text, events)
		}
		return nil
	})
}

func TestLabelsAndAnnotationsAreNotCopied(t *testing.T) {
	s := newSpace(t)
	for _, resource := range []string{theGrid, theConsumer} {
		s.apply(strings.Replace(document(resource), "metadata: {", "metadata: {labels: {tracked-by: argo}, annotations: {tracked-by: argo}, ", 1))
	}
	s.await("Grid soc", "Ready")
	s.await("PlatformGrant consumer", "Ready")
	made := s.kubectl("get", "secrets,certificates,issuers,statefulsets,services,pods,pvc,pdb,networkpolicies", "-o", "yaml")
	Contains(t, made, "consumer-grid", "automountServiceAccountToken: false")
	Lacks(t, made, "tracked-by")
}

func TestSpecChangesReachTheWorkloadUnlessItIsSuspended(t *testing.T) {
	s := newSpace(t)
	Must(t, s.cluster.Create(t.Context(), &storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: s.name}, Provisioner: "test", AllowVolumeExpansion: new(true)}))
	grid := func(size, more string) string {
		return fmt.Sprintf("%s storage: {volume: {storageClassName: %s, size: %s}}, %s", theGrid, s.name, size, more)
	}
	s.ready(grid("1Gi", "service: {annotations: {first: a}}"), theTopic, theProvider, theConsumer)
	pod := get(s, "soc-broker-0", &corev1.Pod{})
	s.ready(grid("2Gi", "service: {annotations: {second: b}}, limits: {pageSize: 5}"), theTopic+", title: New", theProvider+", own: [t]",
		"Clearance c: platforms: [consumer], upTo: 'TLP:RED'")
	Equal(t, get(s, "data-soc-broker-0", &corev1.PersistentVolumeClaim{}).Spec.Resources.Requests.Storage().String(), "2Gi")
	annotations := get(s, "soc-broker", &corev1.Service{}).Annotations
	Equal(t, annotations["first"]+annotations["second"], "b")

	s.ready(grid("2Gi", "suspend: true, image: other:2"))
	old := s.secretOf("consumer")
	s.ready(theConsumer + ", revoked: true")
	s.refused(old)
	Equal(t, get(s, "soc-broker-0", &corev1.Pod{}).UID, pod.UID)
	s.ready(grid("2Gi", "image: other:2, pod: {resources: {requests: {cpu: 1}, limits: {memory: 1Gi}}}"))
	broker := get(s, "soc-broker-0", &corev1.Pod{}).Spec.Containers[0]
	Equal(t, fmt.Sprint(broker.Image, " ", broker.Resources.Requests.Cpu(), " ", broker.Resources.Limits.Memory()), "other:2 1 1Gi")
}

func TestChangesThatCannotWorkAreRefusedAtApplyTime(t *testing.T) {
	s := newSpace(t)
	const postgres = "postgres: {secretRef: {name: db, key: uri}}"
	s.apply("Grid shared: suspend: true, replicas: 3, storage: {" + postgres + "}")
	s.apply("Grid other: suspend: true, storage: {volume: {size: 5Gi}}", theTopic, theConsumer)
	for resource, want := range map[string]string{
		"Grid other: domain: changed.example, storage: {volume: {size: 5Gi}}": "domain is immutable",
		"Grid other: storage: {volume: {size: 4Gi}}":                          "cannot shrink",
		"Grid other: storage: {volume: {size: 20000000}}":                     "cannot shrink",
		"Grid other: storage: {volume: {size: 5Gi, storageClassName: fast}}":  "storageClassName is immutable",
		"Grid new: replicas: 2":                                               "replica",
		"Grid new: storage: {volume: {size: 5Gi}, " + postgres + "}":          "not both",
		"Grid new: storage: {postgres: {}}":                                   "secretRef",
		"Grid new: replicas: 65, storage: {" + postgres + "}":                 "64",
		"Grid shared: replicas: 3, suspend: true":                             "needs storage.postgres",
		"Grid 1st:":                              "starts with a letter",
		"Grid new: limits: {maxStanzaSize: 1Ki}": "from 10000 bytes",
		"Grid new: securityPolicy: {id: '1.1', defaultLabel: A, labels: [{name: B, classification: 1}]}": "defaultLabel must be one of",
		"Grid new: securityPolicy: {id: '1.1', defaultLabel: A, labels: [{name: A}]}":                    "either classification or ess",
		theTopic + ", node: moved":                         "node is immutable",
		theTopic + ", gridRef: {name: other}":              "gridRef is immutable",
		theTopic + ", retention: 0s":                       "longer than zero",
		theTopic + ", allowedLabels: [A], defaultLabel: B": "one of allowedLabels",
		theConsumer + ", jid: other@grid.example":          "jid is immutable",
		"PlatformGrant new: jid: a@grid.example/resource":  "spec.jid",
		theConsumer + ", credentials: {publicKeys: ['sha256:" + strings.Repeat("0", 64) + "'], passwordSecretRef: {name: a, key: b}}": "not both",
	} {
		output, _ := s.tryApply(resource)
		Contains(t, output, want)
	}
	s.apply(theTopic+", node: t", "Grid other: suspend: true")
	s.apply("Grid other: suspend: true, replicas: 2, storage: {"+postgres+"}", "Grid shared: suspend: true, storage: {volume: {size: 1Gi, storageClassName: fast}}")
}
