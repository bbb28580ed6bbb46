package controllers

import (
	"context"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

const (
	// fingerprintAnnotation ties what the operator asked for to what the API server
	// made of it. Defaults then do not look like drift, and any other edit does.
	fingerprintAnnotation = "xmppgrid.dev/fingerprint"
	// keysAnnotation lists the annotations that came from a spec, so that they can be removed.
	keysAnnotation = "xmppgrid.dev/annotations"
	// restartedAnnotation is set by kubectl rollout restart.
	restartedAnnotation = "kubectl.kubernetes.io/restartedAt"
)

// ensure makes an object as desired, and returns it as it is in the cluster. It
// writes nothing if it is so already, and never touches one that is somebody
// else's. owner is nil for an object in another namespace.
func ensure[T client.Object](ctx context.Context, o *operator, owner client.Object, desired T) (T, error) {
	if owner != nil {
		if err := controllerutil.SetControllerReference(owner, desired, o.Scheme()); err != nil {
			return desired, err
		}
	}
	listAnnotations(desired)
	live, found, err := fetch(ctx, o, desired)
	switch {
	case err != nil:
		return desired, err
	case !found:
		live = clone(desired)
		err = o.Create(ctx, live)
	case !belongs(live, desired):
		return live, notOurs(live)
	case live.GetDeletionTimestamp() != nil:
		return live, compile.Waiting("Replacing", "", "waiting for the old %s %q to go", kindOf(live), live.GetName())
	default:
		before := clone(live)
		if merge(live, desired); equality.Semantic.DeepEqual(before, live) {
			return live, nil
		}
		err = o.Update(ctx, live)
	}
	if err == nil && !upToDate(live, desired) {
		metaSet(live, fingerprintAnnotation, fingerprint(live, desired))
		err = o.Update(ctx, live)
	}
	if apierrors.IsInvalid(err) {
		err = compile.Fault("Invalid", "", "the API server refuses what this spec leads to: %s", err)
	}
	return live, err
}

// fetch looks past the cache before it believes that an object is missing: one
// that is somebody else's, or has lost its labels, is not in it.
func fetch[T client.Object](ctx context.Context, o *operator, like T) (live T, found bool, err error) {
	live, _ = reflect.TypeAssert[T](reflect.New(reflect.TypeOf(like).Elem()))
	key := client.ObjectKeyFromObject(like)
	if err = o.Get(ctx, key, live); apierrors.IsNotFound(err) {
		err = o.live.Get(ctx, key, live)
	}
	return live, err == nil, client.IgnoreNotFound(err)
}

func clone[T client.Object](object T) T {
	copied, _ := object.DeepCopyObject().(T)
	return copied
}

func kindOf(object client.Object) string { return reflect.TypeOf(object).Elem().Name() }

func notOurs(live client.Object) error {
	return polled{compile.Fault("NameTaken", "", "%s %q in namespace %q belongs to something else; remove it, or use another name",
		kindOf(live), live.GetName(), live.GetNamespace())}
}

// belongs goes by the owner's name and not its UID, so that what was restored or
// left behind is taken over.
func belongs(live, desired client.Object) bool {
	if owner, wanted := metav1.GetControllerOf(live), metav1.GetControllerOf(desired); owner != nil && wanted != nil {
		return owner.APIVersion == wanted.APIVersion && owner.Kind == wanted.Kind && owner.Name == wanted.Name
	}
	return live.GetLabels()[resources.ManagedByLabel] == resources.ManagedBy && gridOf(live) == gridOf(desired) &&
		slices.Equal(grantIndex(live), grantIndex(desired))
}

// content returns the part of an object that the operator decides in full.
func content(object client.Object) reflect.Value {
	if secret, ok := object.(*corev1.Secret); ok {
		return reflect.ValueOf(&secret.Data).Elem()
	}
	return reflect.ValueOf(object).Elem().FieldByName("Spec")
}

func fingerprint(live, desired client.Object) string {
	both, _ := json.Marshal([]any{content(live).Interface(), content(desired).Interface()}) // API types always encode
	return resources.ShortHash(both)
}

func upToDate(live, desired client.Object) bool {
	return equality.Semantic.DeepEqual(content(live).Interface(), content(desired).Interface()) ||
		live.GetAnnotations()[fingerprintAnnotation] == fingerprint(live, desired)
}

// merge leaves alone the labels, annotations and owners that others have added.
func merge(live, desired client.Object) {
	if !upToDate(live, desired) {
		next := clone(desired)
		keepFromLive(next, live)
		content(live).Set(content(next))
	}
	annotations := live.GetAnnotations()
	for key := range strings.FieldsSeq(annotations[keysAnnotation] + " " + keysAnnotation + " " + resources.KeyRevisionAnnotation) {
		delete(annotations, key)
	}
	live.SetAnnotations(overlay(annotations, desired.GetAnnotations()))
	live.SetLabels(overlay(live.GetLabels(), desired.GetLabels()))
	if wanted := metav1.GetControllerOf(desired); wanted != nil && !reflect.DeepEqual(metav1.GetControllerOf(live), wanted) {
		others := slices.DeleteFunc(live.GetOwnerReferences(), func(ref metav1.OwnerReference) bool { return ref.Controller != nil && *ref.Controller })
		live.SetOwnerReferences(append(others, *wanted))
	}
}

// keepFromLive keeps what an object cannot change, and a restart that someone asked for.
func keepFromLive(next, object client.Object) {
	switch next := next.(type) {
	case *appsv1.StatefulSet:
		live, _ := object.(*appsv1.StatefulSet)
		next.Spec.VolumeClaimTemplates = live.Spec.VolumeClaimTemplates
		if at, restarted := live.Spec.Template.Annotations[restartedAnnotation]; restarted {
			metav1.SetMetaDataAnnotation(&next.Spec.Template.ObjectMeta, restartedAnnotation, at)
		}
	case *corev1.Service:
		if live, _ := object.(*corev1.Service); next.Spec.Type == corev1.ServiceTypeLoadBalancer {
			next.Spec.LoadBalancerClass = live.Spec.LoadBalancerClass // admission may have set it
		}
	}
}

func listAnnotations(desired client.Object) {
	if service, ok := desired.(*corev1.Service); ok && len(service.Annotations) > 0 {
		metaSet(service, keysAnnotation, strings.Join(slices.Sorted(maps.Keys(service.Annotations)), " "))
	}
}

func metaSet(object client.Object, annotation, value string) {
	object.SetAnnotations(overlay(object.GetAnnotations(), map[string]string{annotation: value}))
}

func overlay(base, over map[string]string) map[string]string {
	if base == nil {
		return maps.Clone(over)
	}
	maps.Copy(base, over)
	return base
}

// remove deletes exactly the object that was seen.
func (o *operator) remove(ctx context.Context, object client.Object) error {
	err := o.Delete(ctx, object, client.Preconditions{UID: new(object.GetUID())})
	// A namespace that is being deleted takes the operator's rights in it along, and the object too.
	var namespace corev1.Namespace
	if apierrors.IsForbidden(err) && o.live.Get(ctx, client.ObjectKey{Name: object.GetNamespace()}, &namespace) == nil && namespace.DeletionTimestamp != nil {
		return nil
	}
	return client.IgnoreNotFound(err)
}
