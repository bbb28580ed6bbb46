package controllers

import (
	"context"
	"reflect"
	"sync"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/controller/priorityqueue"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/xmppgrid/xmppgrid/broker/admin"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

type queue = workqueue.TypedRateLimitingInterface[reconcile.Request]

// ledger is how the policy sync tells the reconcilers what the brokers have confirmed.
type ledger struct {
	mu     sync.Mutex
	pages  map[types.NamespacedName]*page
	queues map[compile.Kind]queue
}

// page is the ledger of one Grid.
type page struct {
	entries map[compile.Ref]*entry
	report
}

type entry struct {
	compile.Verdict
	// progress is the furthest that this very Verdict has come since it was made.
	progress progress
	// told is set once the resource's reconciler has been called for this state.
	told bool
}

func (e entry) confirmed() bool { return e.progress >= inForce }

// progress is how far the brokers have come with a Verdict.
type progress int

const (
	unconfirmed progress = iota
	// inForce is enforced for good, with some of what follows from it still to be stored.
	inForce
	// settled leaves nothing to do, so a resource that is being deleted may go.
	settled
)

// report is the outcome of a round of the policy sync.
type report struct {
	// failure is why not everything is confirmed.
	failure compile.Problem
	state   admin.State
	// cas is the bundle that verifies the brokers.
	cas string
	// store is the ID of the Grid's store, once a broker has served it.
	store string
}

// standing is what the ledger has on one resource.
type standing struct {
	entry
	report
}

func newLedger() *ledger {
	return &ledger{pages: map[types.NamespacedName]*page{}, queues: map[compile.Kind]queue{}}
}

// source calls a kind's reconciler when the ledger has news for it.
func (l *ledger) source(kind compile.Kind) source.Source {
	return source.Func(func(_ context.Context, q queue) error {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.queues[kind] = q
		return nil
	})
}

// lookup finds nothing until the resource has been compiled, and pushed or tried.
func (l *ledger) lookup(grid types.NamespacedName, ref compile.Ref) (standing, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if p := l.pages[grid]; p != nil && p.entries[ref] != nil && p.entries[ref].told {
		return standing{*p.entries[ref], p.report}, true
	}
	return standing{}, false
}

// propose records new Verdicts before they are pushed. One that has changed is
// no longer confirmed, even if the push fails: it may have got through.
func (l *ledger) propose(grid types.NamespacedName, verdicts map[compile.Ref]compile.Verdict) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(verdicts) == 0 {
		delete(l.pages, grid)
		return
	}
	p := l.pages[grid]
	if p == nil {
		p = &page{entries: map[compile.Ref]*entry{}}
		l.pages[grid] = p
	}
	for ref := range p.entries {
		if _, present := verdicts[ref]; !present {
			delete(p.entries, ref)
		}
	}
	for ref, v := range verdicts {
		if e := p.entries[ref]; e == nil || e.Verdict != v {
			p.entries[ref] = &entry{Verdict: v}
		}
	}
}

// conclude records how the push went, and calls the reconcilers that it concerns.
// reached says how far each of the proposed Verdicts has come.
func (l *ledger) conclude(grid types.NamespacedName, r report, reached func(compile.Ref, compile.Verdict) progress) {
	l.mu.Lock()
	defer l.mu.Unlock()
	p := l.pages[grid]
	if p == nil {
		return
	}
	before, own := p.report, p.entries[compile.Ref{Kind: compile.Grid, Name: grid.Name}]
	p.report = r
	credentialsChanged := before.cas != r.cas || own != nil && !own.told
	before.state.Revision, before.state.Enforced, before.state.Floor = r.state.Revision, r.state.Enforced, r.state.Floor
	stateChanged := !reflect.DeepEqual(before.state, r.state)
	for ref, e := range p.entries {
		now := max(e.progress, reached(ref, e.Verdict))
		news := !e.told || now != e.progress || now != settled && before.failure != r.failure
		switch ref.Kind {
		case compile.Grid:
			news = news || stateChanged || before.failure != r.failure
		case compile.Topic:
			news = news || stateChanged
		case compile.Grant:
			news = news || credentialsChanged || before.state.Receivers[e.Name] != r.state.Receivers[e.Name]
		}
		if e.progress, e.told = now, true; news {
			l.tell(ref.Kind, types.NamespacedName{Namespace: grid.Namespace, Name: ref.Name}, e.Ended.Exists())
		}
	}
}

// tell puts a revocation ahead of the routine work. A reconciler that has not
// started yet will look at every resource when it does.
func (l *ledger) tell(kind compile.Kind, key types.NamespacedName, urgent bool) {
	request := reconcile.Request{NamespacedName: key}
	if q, ok := l.queues[kind].(priorityqueue.PriorityQueue[reconcile.Request]); ok && urgent {
		q.AddWithOpts(priorityqueue.AddOpts{Priority: new(100)}, request)
	} else if q := l.queues[kind]; q != nil {
		q.Add(request)
	}
}
