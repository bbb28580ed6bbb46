package controllers

import (
	"context"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

const (
	// syncWorkers is so many that a Grid in effect has a queue of its own, and
	// never waits behind one that is unreachable.
	syncWorkers = 1024
	// pollEvery is how often a broker is asked for its state, and retryEvery how
	// soon a failed push is repeated.
	pollEvery, retryEvery = 2 * time.Second, 250 * time.Millisecond
)

// policySync keeps the brokers of each Grid on the Policy that its resources give.
// Changes that arrive during one round are all covered by the next.
type policySync struct {
	*operator
	secrets *referencedSecrets

	mu    sync.Mutex
	grids map[types.NamespacedName]*syncState
	dirty map[types.NamespacedName]bool
	queue queue
}

// syncState carries one Grid from round to round.
type syncState struct {
	uid       types.UID
	policy    *policy.Policy
	until     time.Time
	passwords compile.Passwords
	trust     trust
	brokers   brokers
	report    report
	// unconfirmedSince is when the brokers fell behind, or zero.
	unconfirmedSince time.Time
	// roundTime is how long the last round with a change took. Only it is shared with the watches.
	roundTime atomic.Int64
}

func setupPolicySync(mgr manager.Manager, o *operator) error {
	s := &policySync{operator: o, grids: map[types.NamespacedName]*syncState{}, dirty: map[types.NamespacedName]bool{}}
	var err error
	if s.secrets, err = newReferencedSecrets(mgr, s.recompile); err != nil {
		return err
	}
	changed := handler.Funcs{
		CreateFunc: func(_ context.Context, e event.CreateEvent, _ queue) { s.added(e.Object) },
		UpdateFunc: func(_ context.Context, e event.UpdateEvent, _ queue) {
			s.recompile(gridOf(e.ObjectOld))
			s.recompile(gridOf(e.ObjectNew))
		},
		DeleteFunc: func(_ context.Context, e event.DeleteEvent, _ queue) { s.recompile(gridOf(e.Object)) },
	}
	b := builder.ControllerManagedBy(mgr).Named("policy").
		WithOptions(controller.Options{MaxConcurrentReconciles: syncWorkers}).
		WatchesRawSource(source.Func(s.start)).
		Watches(&corev1.Pod{}, handler.EnqueueRequestsFromMapFunc(toGrid)).
		Watches(&corev1.Secret{}, changed, builder.WithPredicates(predicate.NewPredicateFuncs(affectsPolicy)))
	for _, kind := range []client.Object{&v1alpha1.Grid{}, &v1alpha1.Topic{}, &v1alpha1.PlatformGrant{}, &v1alpha1.Clearance{}} {
		b = b.Watches(kind, changed, builder.WithPredicates(predicate.Funcs{UpdateFunc: inputChanged}))
	}
	return b.Complete(s)
}

// affectsPolicy picks the Secrets that cert-manager fills.
func affectsPolicy(object client.Object) bool {
	secret, ok := object.(*corev1.Secret)
	return ok && secret.Type == corev1.SecretTypeTLS
}

func inputChanged(e event.UpdateEvent) bool {
	now := time.Now()
	return compile.VerdictOn(e.ObjectOld, now) != compile.VerdictOn(e.ObjectNew, now)
}

func (s *policySync) start(_ context.Context, q queue) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue = q
	for grid := range s.dirty {
		q.Add(reconcile.Request{NamespacedName: grid})
	}
	return nil
}

func (s *policySync) recompile(grid types.NamespacedName) { s.recompileAfter(grid, 0) }

// added lets new resources gather for a few rounds' time. A round costs as much as
// the Grid is large, so one for each would make filling a Grid quadratic, and would
// keep a revocation waiting for the round before it.
func (s *policySync) added(object client.Object) {
	rounds := 4
	if compile.VerdictOn(object, time.Now()).Ended.Exists() {
		rounds = 0
	}
	s.recompileAfter(gridOf(object), rounds)
}

func (s *policySync) recompileAfter(grid types.NamespacedName, rounds int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var delay time.Duration
	if state := s.grids[grid]; state != nil {
		delay = min(pollEvery, time.Duration(int64(rounds)*state.roundTime.Load()))
	}
	if s.dirty[grid] = true; s.queue != nil {
		s.queue.AddAfter(reconcile.Request{NamespacedName: grid}, delay)
	}
}

// takeState returns a Grid's state, and whether it has to be compiled again. uid
// is empty for a Grid that does not exist.
func (s *policySync) takeState(key types.NamespacedName, uid types.UID) (state *syncState, dirty bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	state, dirty = s.grids[key], s.dirty[key]
	delete(s.dirty, key)
	if state != nil && state.uid != uid {
		state.brokers.close()
		delete(s.grids, key)
		forgetMetrics(key)
		state = nil
	}
	if state == nil && uid != "" {
		state = &syncState{uid: uid}
		s.grids[key] = state
	}
	return state, state == nil || dirty || state.policy == nil || !state.until.IsZero() && !time.Now().Before(state.until)
}

// Reconcile runs one round for a Grid.
func (s *policySync) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	key := request.NamespacedName
	var grid v1alpha1.Grid
	if err := s.Get(ctx, key, &grid); apierrors.IsNotFound(err) {
		return s.withoutGrid(ctx, key)
	} else if err != nil {
		return reconcile.Result{}, err
	}
	state, dirty := s.takeState(key, grid.UID)
	if dirty {
		defer func(started time.Time) { state.roundTime.Store(int64(time.Since(started))) }(time.Now())
		if err := s.compile(ctx, key, state); err != nil {
			state.until = time.Now()
			return reconcile.Result{}, err
		}
	}
	pods, err := s.brokerPods(ctx, key)
	if err != nil {
		return reconcile.Result{}, err
	}
	s.push(ctx, &grid, state, pods)

	wait := pollEvery
	if state.report.failure.Exists() && time.Since(state.unconfirmedSince) < time.Minute {
		wait = retryEvery
	}
	if !state.until.IsZero() {
		wait = max(time.Millisecond, min(wait, time.Until(state.until)))
	}
	return reconcile.Result{RequeueAfter: wait}, nil
}

// members returns the resources that refer to a Grid. They must not be changed.
func (s *policySync) members(ctx context.Context, grid types.NamespacedName) (r compile.Resources, err error) {
	var topics v1alpha1.TopicList
	var grants v1alpha1.PlatformGrantList
	var clearances v1alpha1.ClearanceList
	for _, list := range []client.ObjectList{&topics, &grants, &clearances} {
		if err := s.List(ctx, list, client.InNamespace(grid.Namespace), client.MatchingFields{byGrid: grid.Name}, client.UnsafeDisableDeepCopy); err != nil {
			return r, err
		}
	}
	return compile.ResourcesOf(topics.Items, grants.Items, clearances.Items), nil
}

// compile reads the Grid again, since a change to it may be what was just marked.
func (s *policySync) compile(ctx context.Context, key types.NamespacedName, state *syncState) error {
	members, err := s.members(ctx, key)
	if err != nil {
		return err
	}
	members.Grid = new(v1alpha1.Grid)
	if err := s.Get(ctx, key, members.Grid); err != nil {
		return err
	}
	keys, err := state.trust.update(ctx, s.operator, members)
	if err != nil {
		return err
	}
	result := compile.Compile(compile.Input{
		Resources: members, Now: time.Now(), CAs: state.trust.bundle, Passwords: &state.passwords,
		IssuedKey: func(g *v1alpha1.PlatformGrant) string { return keys[g.Name] },
		Secret:    s.secrets.track(ctx, key, compile.SecretsOf(members)),
	})
	s.ledger.propose(key, result.Verdicts)
	state.until, state.report.cas = earliest(result.Until, state.trust.until), state.trust.bundle
	if state.policy != nil {
		result.Policy.Revision, result.Policy.Store = state.policy.Revision, state.policy.Store
	}
	if !reflect.DeepEqual(state.policy, result.Policy) {
		state.policy = revised(result.Policy, result.Policy.Revision)
	}
	return nil
}

// revised returns p with a revision above the given one. Going by the clock keeps
// revisions rising across restarts of the operator, as a rule.
func revised(p *policy.Policy, above int64) *policy.Policy {
	next := *p
	next.Revision = max(above+1, time.Now().UnixMicro())
	return &next
}

func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// withoutGrid reports on resources whose Grid does not exist. Once its last
// broker has gone there is nobody left to enforce anything.
func (s *policySync) withoutGrid(ctx context.Context, key types.NamespacedName) (reconcile.Result, error) {
	s.takeState(key, "")
	s.secrets.track(ctx, key, nil)
	members, err := s.members(ctx, key)
	if err != nil {
		return reconcile.Result{}, err
	}
	pods, err := s.brokerPods(ctx, key)
	if err != nil {
		return reconcile.Result{}, err
	}
	result := compile.WithoutGrid(key.Name, members, time.Now())
	r, reached := report{}, settled
	if len(pods) > 0 {
		reached = unconfirmed
		r.failure = compile.Waiting("BrokerStillRunning", "", "Grid %q is gone, and its pod %q has yet to stop", key.Name, pods[0].Name)
	}
	s.ledger.propose(key, result.Verdicts)
	s.ledger.conclude(key, r, func(compile.Ref, compile.Verdict) progress { return reached })
	if result.Until.IsZero() {
		return reconcile.Result{}, nil
	}
	return reconcile.Result{RequeueAfter: max(time.Millisecond, time.Until(result.Until))}, nil
}
