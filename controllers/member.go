package controllers

import (
	"cmp"
	"context"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

// memberWorkers is how many resources of one kind are reconciled at once.
const memberWorkers = 16

// member reconciles a kind that refers to a Grid.
type member[T client.Object] struct {
	*operator
	kind   compile.Kind
	empty  T
	status func(T) *v1alpha1.Status
	// act does what the kind needs in the cluster, and sets its own status fields.
	act func(context.Context, T, standing) (outcome, error)
	// finish, if set, completes the status once it is known whether that is confirmed.
	finish func(object T, s standing, confirmed bool)
	// gone, if set, cleans up after a resource that no longer exists.
	gone func(context.Context, types.NamespacedName) error
}

func (m *member[T]) builder(mgr manager.Manager) *builder.Builder {
	return builder.ControllerManagedBy(mgr).For(m.empty).WatchesRawSource(m.ledger.source(m.kind)).
		WithOptions(controller.Options{MaxConcurrentReconciles: memberWorkers})
}

// Reconcile reports on a resource, and lets it go once the brokers have stored its deletion.
func (m *member[T]) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	object := clone(m.empty)
	if err := m.Get(ctx, request.NamespacedName, object); apierrors.IsNotFound(err) && m.gone != nil {
		return resultOf(m.gone(ctx, request.NamespacedName), nil)
	} else if err != nil {
		return resultOf(nil, err)
	}
	deleting := object.GetDeletionTimestamp() != nil
	if !deleting {
		if err := m.setFinalizer(ctx, object, true); err != nil {
			return resultOf(nil, err)
		}
	}
	s, found := m.ledger.lookup(gridOf(object), compile.Ref{Kind: m.kind, Name: request.Name})
	if !found || !current(s.Verdict, object) {
		return reconcile.Result{}, nil // the ledger calls when it has caught up
	}
	before := clone(object)
	ready, err := m.act(ctx, object, s)
	if outdated(err) {
		return resultOf(err, nil)
	}
	if _, failed := resultOf(err, nil); deleting && s.progress == settled && failed == nil {
		return resultOf(nil, m.setFinalizer(ctx, before, false))
	}
	problem := problemOf(err)
	if deleting && s.progress == inForce {
		problem = cmp.Or(s.failure, problem)
	}
	object = m.report(before, object, s, problem, ready)
	return resultOf(err, m.patchStatus(ctx, before, object, m.status(before), m.status(object)))
}

// current reports whether a Verdict is about the object as it is now.
func current(v compile.Verdict, object client.Object) bool {
	now := compile.VerdictOn(object, time.Now())
	sameEnding := v.Ended == now.Ended || v.Ended.Reason == compile.ReasonShutOut && !now.Ended.Exists()
	return v.UID == now.UID && v.Generation == now.Generation && sameEnding
}

// report sets the conditions. A status that already says what confirmation would
// have it say was confirmed before, so a broker that is down does not change it.
func (m *member[T]) report(before, object T, s standing, problem compile.Problem, ready outcome) T {
	describe := func(object T, problem compile.Problem, confirmed bool) T {
		setConditions(m.status(object), object.GetGeneration(), problem, ready)
		if m.finish != nil {
			m.finish(object, s, confirmed)
		}
		return object
	}
	if confirmed := describe(clone(object), problem, true); s.confirmed() || equality.Semantic.DeepEqual(before, confirmed) {
		return confirmed
	}
	if !problem.Exists() || s.Ended.Exists() && problem.Waiting {
		problem = s.failure
	}
	return describe(object, problem, false)
}
