package controllers

import (
	"context"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// Indexes of the cache.
const (
	byGrid      = "grid"
	byGrant     = "grant"
	byDeliverTo = "deliverTo"
)

// gridOf returns the Grid that a resource, or something made for one, belongs to.
func gridOf(object client.Object) types.NamespacedName {
	key := types.NamespacedName{Namespace: object.GetNamespace()}
	switch o := object.(type) {
	case *v1alpha1.Grid:
		key.Name = o.Name
	case *v1alpha1.Topic:
		key.Name = o.Spec.GridRef.Name
	case *v1alpha1.PlatformGrant:
		key.Name = o.Spec.GridRef.Name
	case *v1alpha1.Clearance:
		key.Name = o.Spec.GridRef.Name
	default:
		key.Name = object.GetLabels()[resources.GridLabel]
	}
	return key
}

func grantIndex(object client.Object) []string {
	return []string{object.GetAnnotations()[resources.GrantAnnotation]}
}

func addIndexes(ctx context.Context, indexer client.FieldIndexer) error {
	for _, kind := range []client.Object{&v1alpha1.Topic{}, &v1alpha1.PlatformGrant{}, &v1alpha1.Clearance{}, &corev1.Pod{}} {
		if err := indexer.IndexField(ctx, kind, byGrid, func(o client.Object) []string { return []string{gridOf(o).Name} }); err != nil {
			return err
		}
	}
	if err := indexer.IndexField(ctx, &corev1.Secret{}, byGrant, grantIndex); err != nil {
		return err
	}
	return indexer.IndexField(ctx, &v1alpha1.PlatformGrant{}, byDeliverTo, func(o client.Object) []string {
		if grant, ok := o.(*v1alpha1.PlatformGrant); ok && grant.Spec.Credentials.DeliverTo != "" {
			return []string{grant.Spec.Credentials.DeliverTo}
		}
		return nil
	})
}

// toGrid maps what was made for a Grid itself, and not for a grant, to that Grid.
func toGrid(_ context.Context, object client.Object) []reconcile.Request {
	if key := gridOf(object); key.Name != "" && object.GetAnnotations()[resources.GrantAnnotation] == "" {
		return []reconcile.Request{{NamespacedName: key}}
	}
	return nil
}

// toGrant maps what was made for a grant, in any namespace, to that grant.
func toGrant(_ context.Context, object client.Object) []reconcile.Request {
	if namespace, name, found := strings.Cut(object.GetAnnotations()[resources.GrantAnnotation], "/"); found {
		return []reconcile.Request{{NamespacedName: types.NamespacedName{Namespace: namespace, Name: name}}}
	}
	return nil
}

// brokerPods returns a Grid's pods, which must not be changed.
func (o *operator) brokerPods(ctx context.Context, grid types.NamespacedName) ([]corev1.Pod, error) {
	var pods corev1.PodList
	err := o.List(ctx, &pods, client.InNamespace(grid.Namespace), client.MatchingFields{byGrid: grid.Name},
		client.MatchingLabels(resources.PodLabels(grid.Name)), client.UnsafeDisableDeepCopy)
	return pods.Items, err
}

// cachedSecret returns one of the operator's own Secrets, or nil. It must not be changed.
func (o *operator) cachedSecret(ctx context.Context, namespace, name string) (*corev1.Secret, error) {
	var secret corev1.Secret
	if err := o.Get(ctx, types.NamespacedName{Namespace: namespace, Name: name}, &secret, client.UnsafeDisableDeepCopy); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return &secret, nil
}
