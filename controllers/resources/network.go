package resources

import (
	"cmp"
	"maps"

	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
)

type port struct {
	name   string
	number int32
}

func publicPorts() []port {
	return []port{{"xmpp-client", PortClient}, {"xmpps-client", PortClientTLS}, {"xmpp-server", PortPeer}, {"https", PortHTTPS}}
}

func service(grid *v1alpha1.Grid, name string, ports []port) *corev1.Service {
	s := &corev1.Service{ObjectMeta: gridMeta(grid, name), Spec: corev1.ServiceSpec{Selector: PodLabels(grid.Name)}}
	for _, p := range ports {
		s.Spec.Ports = append(s.Spec.Ports, corev1.ServicePort{Name: p.name, Port: p.number, TargetPort: intstr.FromInt32(p.number)})
	}
	return s
}

// Service returns the Service through which platforms connect.
func Service(grid *v1alpha1.Grid) *corev1.Service {
	s := service(grid, Broker(grid.Name), publicPorts())
	s.Annotations, s.Spec.Type = maps.Clone(grid.Spec.Service.Annotations), cmp.Or(grid.Spec.Service.Type, corev1.ServiceTypeClusterIP)
	return s
}

// HeadlessService returns the StatefulSet's own Service, where Prometheus finds the pods.
func HeadlessService(grid *v1alpha1.Grid) *corev1.Service {
	s := service(grid, headless(grid.Name), []port{{"metrics", PortHealth}})
	s.Spec.ClusterIP, s.Spec.PublishNotReadyAddresses = corev1.ClusterIPNone, true
	return s
}

// NetworkPolicy keeps the admin port to the operator's pods, and leaves the others open.
func NetworkPolicy(grid *v1alpha1.Grid, operatorNamespace string) *networkingv1.NetworkPolicy {
	allow := func(ports ...port) (allowed []networkingv1.NetworkPolicyPort) {
		for _, p := range ports {
			allowed = append(allowed, networkingv1.NetworkPolicyPort{Protocol: new(corev1.ProtocolTCP), Port: new(intstr.FromInt32(p.number))})
		}
		return allowed
	}
	return &networkingv1.NetworkPolicy{ObjectMeta: gridMeta(grid, Broker(grid.Name)), Spec: networkingv1.NetworkPolicySpec{
		PodSelector: metav1.LabelSelector{MatchLabels: PodLabels(grid.Name)},
		PolicyTypes: []networkingv1.PolicyType{networkingv1.PolicyTypeIngress},
		Ingress: []networkingv1.NetworkPolicyIngressRule{
			{Ports: allow(append(publicPorts(), port{number: PortHealth})...)},
			{Ports: allow(port{number: PortAdmin}), From: []networkingv1.NetworkPolicyPeer{{
				NamespaceSelector: &metav1.LabelSelector{MatchLabels: map[string]string{corev1.LabelMetadataName: operatorNamespace}},
				PodSelector:       &metav1.LabelSelector{MatchLabels: map[string]string{"app.kubernetes.io/name": "xmppgrid-operator"}},
			}}},
		},
	}}
}
