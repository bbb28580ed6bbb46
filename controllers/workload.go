package controllers

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// ensureWorkload keeps existing brokers up to date in any case, but makes the
// first ones only if mayStart is set.
func (r gridReconciler) ensureWorkload(ctx context.Context, grid *v1alpha1.Grid, mayStart bool) error {
	if grid.Spec.Suspend {
		return nil
	}
	var err error
	for _, object := range []client.Object{
		resources.Service(grid), resources.HeadlessService(grid), resources.NetworkPolicy(grid, r.Namespace), resources.DisruptionBudget(grid),
	} {
		_, objectErr := ensure(ctx, r.operator, grid, object)
		err = cmp.Or(err, objectErr)
	}
	set := resources.StatefulSet(grid, r.BrokerImage)
	var live appsv1.StatefulSet
	exists := r.Get(ctx, client.ObjectKeyFromObject(set), &live) == nil
	if !mayStart && !exists && grid.Status.Store == "" {
		return err
	}
	// A StatefulSet cannot gain or lose its claims, so a change of storage replaces it. The claim stays.
	if exists && len(live.Spec.VolumeClaimTemplates) != len(set.Spec.VolumeClaimTemplates) && metav1.IsControlledBy(&live, grid) {
		if mayStart {
			err = cmp.Or(err, r.remove(ctx, &live))
		}
		return cmp.Or(err, error(compile.Waiting("Replacing", "", "replacing the brokers, as the storage has changed")))
	}
	set, setErr := ensure(ctx, r.operator, grid, set)
	if err = cmp.Or(err, setErr); err != nil {
		return err
	}
	return cmp.Or(r.growClaim(ctx, grid), r.rolledOut(ctx, grid, set))
}

// growClaim resizes the claim itself, since a StatefulSet's template cannot change.
func (r gridReconciler) growClaim(ctx context.Context, grid *v1alpha1.Grid) error {
	if grid.Spec.Storage.Postgres != nil {
		return nil
	}
	// The StatefulSet also takes a claim that someone else has made, which the cache lacks.
	claim, found, err := fetch(ctx, r.operator, &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: grid.Namespace, Name: resources.ClaimName(grid.Name)}})
	size := resources.VolumeSize(grid)
	if !found || claim.Status.Phase != corev1.ClaimBound || size.Cmp(*claim.Spec.Resources.Requests.Storage()) <= 0 {
		return err
	}
	claim.Spec.Resources.Requests[corev1.ResourceStorage] = size
	err = r.Update(ctx, claim)
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
		return polled{compile.Fault("VolumeCannotGrow", "spec.storage.volume.size", "%s; set allowVolumeExpansion on its StorageClass", err)}
	}
	return err
}

func (r gridReconciler) rolledOut(ctx context.Context, grid *v1alpha1.Grid, set *appsv1.StatefulSet) error {
	wanted, status := *set.Spec.Replicas, set.Status
	if status.ObservedGeneration == set.Generation && status.UpdatedReplicas == wanted && status.ReadyReplicas == wanted && status.Replicas == wanted {
		return nil
	}
	pods, err := r.brokerPods(ctx, client.ObjectKeyFromObject(grid))
	if err != nil {
		return err
	}
	why := ""
	for i := range pods {
		why = cmp.Or(why, trouble(&pods[i]))
	}
	return compile.Waiting("RollingOut", "", "%d of %d brokers are up to date and ready%s", min(status.UpdatedReplicas, status.ReadyReplicas), wanted, why)
}

// trouble says what keeps a pod from running, if anything does.
func trouble(pod *corev1.Pod) string {
	for _, condition := range pod.Status.Conditions {
		if condition.Type == corev1.PodScheduled && condition.Status == corev1.ConditionFalse {
			return fmt.Sprintf("; pod %q cannot be scheduled: %s", pod.Name, condition.Message)
		}
	}
	for _, container := range pod.Status.ContainerStatuses {
		if last := cmp.Or(container.State.Terminated, container.LastTerminationState.Terminated); last != nil && last.ExitCode != 0 && !container.Ready {
			lines := strings.Split(strings.TrimSpace(last.Message), "\n")
			return fmt.Sprintf("; pod %q has failed: %s", pod.Name, cmp.Or(lines[len(lines)-1], last.Reason))
		}
		if waiting := container.State.Waiting; waiting != nil && waiting.Message != "" {
			return fmt.Sprintf("; pod %q: %s", pod.Name, waiting.Message)
		}
	}
	return ""
}
