package controllers

import (
	"cmp"
	"context"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

func setupGrants(mgr manager.Manager, o *operator) error {
	m := &member[*v1alpha1.PlatformGrant]{
		operator: o, kind: compile.Grant, empty: &v1alpha1.PlatformGrant{},
		status: func(g *v1alpha1.PlatformGrant) *v1alpha1.Status { return &g.Status.Status },
		act:    o.reconcileGrant, finish: reportGrant, gone: o.removeStrays,
	}
	c, err := m.builder(mgr).
		Watches(&corev1.Secret{}, handler.EnqueueRequestsFromMapFunc(toGrant)).
		Watches(&corev1.Namespace{}, handler.EnqueueRequestsFromMapFunc(o.grantsDeliveringTo)).
		Build(m)
	o.certManager.watch(c, &certmanager.Certificate{}, toGrant)
	return err
}

func (o *operator) grantsDeliveringTo(ctx context.Context, namespace client.Object) []reconcile.Request {
	var grants v1alpha1.PlatformGrantList
	_ = o.List(ctx, &grants, client.MatchingFields{byDeliverTo: namespace.GetName()}, client.UnsafeDisableDeepCopy) // it fails only at shutdown
	requests := make([]reconcile.Request, len(grants.Items))
	for i := range grants.Items {
		requests[i].NamespacedName = client.ObjectKeyFromObject(&grants.Items[i])
	}
	return requests
}

func (o *operator) reconcileGrant(ctx context.Context, grant *v1alpha1.PlatformGrant, s standing) (outcome, error) {
	if s.Name != "" {
		grant.Status.JID = s.Name
	}
	if s.Ended.Exists() {
		return o.withdraw(ctx, grant, s)
	}
	if !s.Admitted {
		// Its current credentials are kept, for when the problem has been fixed.
		return outcome{}, cmp.Or(o.pruneOldKeys(ctx, grant), asError(s.Problem))
	}
	if err := cmp.Or(o.provideCredentials(ctx, grant, s), asError(s.Problem)); err != nil {
		return outcome{}, err
	}
	ready := outcome{"Granted", "the broker enforces the grant"}
	if s.Note != "" {
		ready.message += "; no Topic declares " + s.Note
	}
	if why := s.state.Receivers[s.Name]; why != "" {
		ready.message += "; its receiver is failing: " + why
	}
	return ready, nil
}

// withdraw destroys the credentials at once, without waiting for the brokers.
func (o *operator) withdraw(ctx context.Context, grant *v1alpha1.PlatformGrant, s standing) (outcome, error) {
	if err := o.prune(ctx, client.ObjectKeyFromObject(grant), func(client.Object) bool { return false }); err != nil {
		return outcome{}, err
	}
	grant.Status.SecretName = ""
	if s.Ended.Reason == compile.ReasonShutOut && !s.Problem.Exists() {
		return outcome{}, compile.Fault(s.Ended.Reason, "spec.jid", "%s", s.Ended.Message)
	}
	return outcome{s.Ended.Reason, "the platform is shut out: " + s.Ended.Message}, asError(s.Problem)
}

func reportGrant(grant *v1alpha1.PlatformGrant, s standing, confirmed bool) {
	status := &grant.Status
	if confirmed {
		status.PublicKey = s.Key
	}
	if why := s.state.Receivers[s.Name]; grant.Spec.Receiver == nil || s.Ended.Exists() {
		meta.RemoveStatusCondition(&status.Conditions, v1alpha1.ConditionReceiverFailing)
	} else if why != "" {
		setCondition(&status.Status, v1alpha1.ConditionReceiverFailing, true, "PushFailed", why+"; its events are kept and retried")
	} else {
		setCondition(&status.Status, v1alpha1.ConditionReceiverFailing, false, "NoFailure", "")
	}
	switch {
	case !s.Ended.Exists():
		setCondition(&status.Status, v1alpha1.ConditionRevoked, false, "NotRevoked", "")
	case !confirmed:
		setCondition(&status.Status, v1alpha1.ConditionRevoked, false, "NotYetEnforced", s.failure.Message)
	default:
		if !meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionRevoked) {
			status.LastRevoked = new(metav1.Now())
		}
		setCondition(&status.Status, v1alpha1.ConditionRevoked, true, s.Ended.Reason, "every broker has shut the platform out: "+s.Ended.Message)
	}
}
