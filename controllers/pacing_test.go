package controllers

import (
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
)

type delayRecorder struct {
	queue
	delay time.Duration
}

func (r *delayRecorder) AddAfter(_ reconcile.Request, delay time.Duration) { r.delay = delay }

func TestNewResourcesShareARoundAndARevocationDoesNotWait(t *testing.T) {
	for _, c := range []struct {
		name        string
		revoked     bool
		round, want time.Duration
	}{
		{"a new grant waits for four rounds' time", false, 10 * time.Millisecond, 40 * time.Millisecond},
		{"slow rounds hold it up no longer than the poll", false, time.Minute, pollEvery},
		{"a grant that arrives revoked is pushed at once", true, time.Minute, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			grant, state, recorder := new(v1alpha1.PlatformGrant), new(syncState), &delayRecorder{delay: -1}
			grant.Spec.GridRef.Name, grant.Spec.Revoked = "soc", c.revoked
			state.roundTime.Store(int64(c.round))
			s := &policySync{grids: map[types.NamespacedName]*syncState{gridOf(grant): state}, dirty: map[types.NamespacedName]bool{}, queue: recorder}
			if s.added(grant); recorder.delay != c.want {
				t.Errorf("the round comes after %s, and not after %s", recorder.delay, c.want)
			}
		})
	}
}
