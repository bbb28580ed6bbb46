package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/broker/netfault"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

// push sends the Policy to the pods, and tells the ledger what they have confirmed.
func (s *policySync) push(ctx context.Context, grid *v1alpha1.Grid, state *syncState, pods []corev1.Pod) {
	started, key := time.Now(), client.ObjectKeyFromObject(grid)
	running := slices.DeleteFunc(pods, func(pod corev1.Pod) bool {
		return pod.Status.PodIP == "" || pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed
	})
	r := &state.report
	if r.store = cmp.Or(r.store, grid.Status.Store); state.policy.Store != r.store {
		state.policy = revised(state.policy, state.policy.Revision)
		state.policy.Store = r.store
	}
	confirmed, failure := s.pushToPods(ctx, grid, state, running)
	enforced := !failure.Exists()
	if r.failure = failure; enforced {
		r.take(grid, confirmed)
	}
	// A broker that has never had a Policy has none to fall back on either.
	nothingToRevoke := r.store == "" && len(running) == 0
	s.ledger.conclude(key, *r, func(ref compile.Ref, v compile.Verdict) progress {
		switch {
		case !r.failure.Exists(), v.Ended.Exists() && nothingToRevoke:
			return settled
		case !v.Ended.Exists() || !enforced || ref.Kind == compile.Topic:
			return unconfirmed
		case ref.Kind == compile.Grant: // its subscriptions are still in the store
			return inForce
		default:
			return settled
		}
	})
	if !r.failure.Exists() {
		state.unconfirmedSince = time.Time{}
	} else if state.unconfirmedSince.IsZero() {
		state.unconfirmedSince = started
	}
	observeRound(key, started, state.unconfirmedSince)
}

// take records the state of brokers that enforce the Policy, and why that may
// still be good for no more than revocations.
func (r *report) take(grid *v1alpha1.Grid, state admin.State) {
	if !state.Leading {
		state.Receivers, state.Peers, state.Chains = r.state.Receivers, r.state.Peers, r.state.Chains
	}
	r.state, r.store = state, cmp.Or(r.store, state.Store)
	switch {
	case state.Store != r.store && grid.Annotations[v1alpha1.AcceptStoreAnnotation] == state.Store:
		r.store, r.failure = state.Store, compile.Waiting("StoreAccepted", "", "starting Grid %q on its new store", grid.Name)
	case state.Store != r.store:
		r.failure = compile.Fault("StoreChanged", "", "Grid %q has another store than the one with its data, and serves nobody. "+
			"Put the storage back, run gridctl restore, or go on without the data: kubectl annotate --overwrite grid %[1]s %s=%s",
			grid.Name, v1alpha1.AcceptStoreAnnotation, state.Store)
	case !state.Stored:
		r.failure = compile.Waiting("StoreUnavailable", "", "the broker of Grid %q cannot write to its store, so only revocations take effect; is it full?", grid.Name)
	}
}

// stragglerGrace is how long the other replicas have once one has confirmed.
const stragglerGrace = 100 * time.Millisecond

var errOthersBehind = errors.New("another replica has neither enforced the policy nor lost its lease yet")

// pushToPods succeeds once every pod is accounted for: by its own answer, or by
// that of a replica of the same database, which goes by the leases.
func (s *policySync) pushToPods(ctx context.Context, grid *v1alpha1.Grid, state *syncState, pods []corev1.Pod) (admin.State, compile.Problem) {
	if len(pods) == 0 {
		return admin.State{}, compile.Waiting("BrokerNotRunning", "", "waiting for a broker of Grid %q to start", grid.Name)
	}
	clients, err := state.brokers.connect(ctx, s.operator, grid, pods)
	if err != nil {
		return admin.State{}, compile.Waiting("BrokerUnreachable", "", "cannot call the broker of Grid %q: %s", grid.Name, err)
	}
	states, errs := callAll(ctx, clients, state.policy)
	if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, admin.ErrStale) }); i >= 0 {
		// An earlier operator's clock was ahead. The next round goes above it.
		state.policy = revised(state.policy, max(states[i].Revision, states[i].Floor))
	}
	best := slices.Index(errs, nil)
	for i, err := range errs {
		switch {
		case err == nil && !states[i].Durable:
			return admin.State{}, compile.Waiting("StoreUnavailable", "", "pod %q of Grid %q enforces the policy but cannot record that, so a restart would undo it; is its volume read-only?", pods[i].Name, grid.Name)
		case err == nil && states[i].Leading:
			best = i
		case err != nil && !vouchedFor(&pods[i], clients[i], states, errs):
			if j := slices.Index(errs, errOthersBehind); j >= 0 {
				i = j
			}
			return admin.State{}, compile.Waiting("BrokerUnreachable", "", "waiting for pod %q of Grid %q to confirm: %s", pods[i].Name, grid.Name, netfault.Describe(errs[i]))
		}
	}
	return states[best], compile.Problem{}
}

func vouchedFor(pod *corev1.Pod, c *brokerClient, states []admin.State, errs []error) bool {
	ownVolume := slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool { return v.PersistentVolumeClaim != nil })
	for i, state := range states {
		if errs[i] == nil && state.Shared && !ownVolume && (c.store == "" || c.store == state.Store) {
			return true
		}
	}
	return false
}

func callAll(ctx context.Context, clients []*brokerClient, p *policy.Policy) ([]admin.State, []error) {
	states, errs := make([]admin.State, len(clients)), make([]error, len(clients))
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var calls sync.WaitGroup
	for i, c := range clients {
		calls.Go(func() {
			if states[i], errs[i] = c.ensure(ctx, p); errs[i] == nil && states[i].Enforced < p.Revision {
				errs[i] = errOthersBehind
			} else if errs[i] == nil && states[i].Shared {
				time.AfterFunc(stragglerGrace, cancel)
			}
		})
	}
	calls.Wait()
	return states, errs
}
