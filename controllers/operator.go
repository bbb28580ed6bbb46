// Package controllers holds the operator: one reconciler per kind, and the policy sync.
//
// The policy sync compiles each Grid, pushes the Policy to its brokers and
// writes the outcome in a ledger. The reconcilers make Kubernetes objects, and
// report in each status only what the ledger says the brokers have confirmed.
package controllers

import (
	"context"
	"errors"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// The operator never writes to a spec. It patches the resources only for their finalizer.
//
// +kubebuilder:rbac:groups=xmppgrid.dev,resources=grids;topics;platformgrants;clearances,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=xmppgrid.dev,resources=grids/status;topics/status;platformgrants/status;clearances/status,verbs=patch
// +kubebuilder:rbac:groups=xmppgrid.dev,resources=grids/finalizers;platformgrants/finalizers,verbs=update
// +kubebuilder:rbac:groups="",resources=secrets,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups="",resources=services,verbs=get;list;watch;create;update
// +kubebuilder:rbac:groups="",resources=pods,verbs=get;list;watch
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=get;list;watch;update;delete
// +kubebuilder:rbac:groups="",resources=namespaces,verbs=get;list;watch
// +kubebuilder:rbac:groups=apps,resources=statefulsets,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups=networking.k8s.io,resources=networkpolicies,verbs=get;list;watch;create;update
// +kubebuilder:rbac:groups=policy,resources=poddisruptionbudgets,verbs=get;list;watch;create;update
// +kubebuilder:rbac:groups=cert-manager.io,resources=certificates,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:groups=cert-manager.io,resources=issuers,verbs=get;list;watch;create;update
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch

// In its own namespace it holds the leader's lease, and reads its own image from its pod.
//
// +kubebuilder:rbac:groups=coordination.k8s.io,resources=leases,verbs=get;create;update,namespace=xmppgrid-system,roleName=xmppgrid-operator-self
// +kubebuilder:rbac:groups="",resources=events,verbs=create;patch,namespace=xmppgrid-system,roleName=xmppgrid-operator-self
// +kubebuilder:rbac:groups="",resources=pods,verbs=get,namespace=xmppgrid-system,roleName=xmppgrid-operator-self

// Options configure the operator.
type Options struct {
	// BrokerImage runs the brokers of a Grid that names no image.
	BrokerImage string
	// Namespace is the operator's own, from which NetworkPolicies let it in.
	Namespace string
	// Watched limits the operator to those namespaces. Empty is all.
	Watched []string
}

// operator is what the reconcilers share.
type operator struct {
	client.Client
	Options
	// live reads past the cache, which holds only what the operator made.
	live        client.Reader
	events      events.EventRecorder
	ledger      *ledger
	certManager *certManager
}

// Scheme returns the types that the operator uses.
func Scheme() (*runtime.Scheme, error) {
	scheme := runtime.NewScheme()
	builder := runtime.NewSchemeBuilder(
		corev1.AddToScheme, appsv1.AddToScheme, networkingv1.AddToScheme, policyv1.AddToScheme, certmanager.AddToScheme, v1alpha1.AddToScheme)
	return scheme, builder.AddToScheme(scheme)
}

// CacheOptions limits the cache to the four kinds, to what the operator made,
// and to the namespaces that accept credentials.
func CacheOptions(options Options) (cache.Options, error) {
	everything := cache.ByObject{Label: labels.Everything()}
	optedIn, err := labels.Parse(v1alpha1.AcceptCredentialsLabel)
	c := cache.Options{
		DefaultLabelSelector:     labels.SelectorFromSet(labels.Set{resources.ManagedByLabel: resources.ManagedBy}),
		DefaultTransform:         cache.TransformStripManagedFields(),
		DefaultWatchErrorHandler: observeWatchError,
		ByObject: map[client.Object]cache.ByObject{
			&v1alpha1.Grid{}: everything, &v1alpha1.Topic{}: everything, &v1alpha1.PlatformGrant{}: everything, &v1alpha1.Clearance{}: everything,
			&corev1.Namespace{}: {Label: optedIn},
		},
	}
	for _, namespace := range options.Watched {
		if c.DefaultNamespaces == nil {
			c.DefaultNamespaces = map[string]cache.Config{}
		}
		c.DefaultNamespaces[namespace] = cache.Config{}
	}
	return c, err
}

// Setup adds the operator to a manager that has its Scheme and its CacheOptions.
func Setup(ctx context.Context, mgr manager.Manager, options Options) error {
	o := &operator{
		Client: mgr.GetClient(), Options: options, live: mgr.GetAPIReader(),
		events: mgr.GetEventRecorder("xmppgrid-operator"), ledger: newLedger(), certManager: &certManager{manager: mgr},
	}
	if err := addIndexes(ctx, mgr.GetFieldIndexer()); err != nil {
		return err
	}
	return errors.Join(setupPolicySync(mgr, o), setupGrids(mgr, o), setupTopics(mgr, o), setupGrants(mgr, o), setupClearances(mgr, o))
}
