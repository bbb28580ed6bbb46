package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

type gridReconciler struct{ *operator }

func setupGrids(mgr manager.Manager, o *operator) error {
	b := builder.ControllerManagedBy(mgr).For(&v1alpha1.Grid{}).WatchesRawSource(o.ledger.source(compile.Grid)).
		WithOptions(controller.Options{MaxConcurrentReconciles: 4})
	for _, kind := range []client.Object{
		&appsv1.StatefulSet{}, &corev1.Service{}, &corev1.Secret{}, &corev1.Pod{}, &corev1.PersistentVolumeClaim{},
		&networkingv1.NetworkPolicy{}, &policyv1.PodDisruptionBudget{},
	} {
		b = b.Watches(kind, handler.EnqueueRequestsFromMapFunc(toGrid))
	}
	c, err := b.Build(gridReconciler{o})
	o.certManager.watch(c, &certmanager.Certificate{}, toGrid)
	o.certManager.watch(c, &certmanager.Issuer{}, toGrid)
	return err
}

// Reconcile makes a Grid's objects, and reports on them and on its brokers.
func (r gridReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	grid := new(v1alpha1.Grid)
	if err := r.Get(ctx, request.NamespacedName, grid); err != nil {
		return resultOf(nil, err)
	}
	if grid.DeletionTimestamp != nil {
		return resultOf(nil, r.finalize(ctx, grid))
	}
	if err := r.setFinalizer(ctx, grid, true); err != nil {
		return resultOf(nil, err)
	}
	s, found := r.ledger.lookup(request.NamespacedName, compile.Ref{Kind: compile.Grid, Name: grid.Name})
	if !found || !current(s.Verdict, grid) {
		return reconcile.Result{}, nil // the ledger calls when it has caught up
	}

	certificatesErr := r.ensureCertificates(ctx, grid)
	// A first start on a catalog that is not the intended one would mislabel items.
	mayStart := certificatesErr == nil && !s.Problem.Exists()
	workloadErr := r.ensureWorkload(ctx, grid, mayStart)
	if outdated(certificatesErr) || outdated(workloadErr) {
		return tryAgainSoon, nil
	}
	err := cmp.Or(certificatesErr, workloadErr)

	before := clone(grid)
	grid.Status.Address, grid.Status.Service = resources.Address(grid), policy.ServiceOf(string(grid.Spec.Domain))
	grid.Status.Store = cmp.Or(s.store, grid.Status.Store)
	if s.Problem.Reason != compile.ReasonBadSecurityPolicy {
		grid.Status.SecurityPolicy = grid.Spec.SecurityPolicy
	}
	ready := outcome{"Serving", "the brokers are running and enforce the current policy"}
	if grid.Spec.Suspend {
		ready = outcome{"Suspended", "the workload is left alone; the brokers enforce the current policy"}
	}
	ready.message += reportPeers(grid, s)
	setConditions(&grid.Status.Status, grid.Generation, firstOf(s.Problem, problemOf(err), s.failure), ready)
	return resultOf(err, r.patchStatus(ctx, before, grid, &before.Status.Status, &grid.Status.Status))
}

// firstOf puts what someone has to fix before what only takes time.
func firstOf(problems ...compile.Problem) compile.Problem {
	if i := slices.IndexFunc(problems, func(p compile.Problem) bool { return p.Exists() && !p.Waiting }); i >= 0 {
		return problems[i]
	}
	return cmp.Or(problems...)
}

// reportPeers returns what to add to the Ready message. A peer that is down does
// not make the Grid unready: its events wait.
func reportPeers(grid *v1alpha1.Grid, s standing) (note string) {
	grid.Status.Peers = nil
	for _, peer := range grid.Spec.Peers {
		trouble, known := s.state.Peers[compile.Domain(peer.Domain)]
		if !known {
			trouble = "no broker has this peer in force"
		}
		grid.Status.Peers = append(grid.Status.Peers, v1alpha1.PeerStatus{Domain: string(peer.Domain), Connected: trouble == "", Message: trouble})
		if trouble != "" {
			note += fmt.Sprintf("; peer %s is not connected", peer.Domain)
		}
	}
	return note
}

func (r gridReconciler) ensureCertificates(ctx context.Context, grid *v1alpha1.Grid) error {
	if err := r.certManager.ready(ctx); err != nil {
		return err
	}
	if _, err := ensure(ctx, r.operator, grid, resources.SelfSigner(grid)); err != nil {
		return err
	}
	adminErr := r.ensureCertificate(ctx, grid, resources.AdminCertificate(grid))
	if grid.Spec.TLS.IssuerRef == nil {
		if err := r.ensureCertificate(ctx, grid, resources.CACertificate(grid)); err != nil {
			return err
		}
		if _, err := ensure(ctx, r.operator, grid, resources.CAIssuer(grid)); err != nil {
			return err
		}
	}
	caKey, err := r.ownCAKey(ctx, grid)
	if err != nil {
		return err
	}
	return cmp.Or(r.ensureCertificate(ctx, grid, resources.ServerCertificate(grid, caKey)), adminErr)
}

// ensureCertificate first makes sure that cert-manager would overwrite nobody's
// Secret. It has the Secret go with the Grid, except the CA's: platforms that
// outlast the Grid keep working if it is made again.
func (r gridReconciler) ensureCertificate(ctx context.Context, grid *v1alpha1.Grid, desired *certmanager.Certificate) error {
	like := &corev1.Secret{ObjectMeta: *desired.ObjectMeta.DeepCopy()}
	secret, found, err := fetch(ctx, r.operator, like)
	if err != nil {
		return err
	}
	if found && !belongs(secret, like) {
		return notOurs(secret)
	}
	certificate, err := ensure(ctx, r.operator, grid, desired)
	if err != nil {
		return err
	}
	if owned, _ := controllerutil.HasOwnerReference(secret.OwnerReferences, grid, r.Scheme()); found && !owned && !desired.Spec.IsCA {
		if err := controllerutil.SetOwnerReference(grid, secret, r.Scheme()); err != nil {
			return err
		}
		if err := r.Update(ctx, secret); err != nil {
			return err
		}
	}
	return certificateReady(certificate)
}

// finalize erases the data if the spec says so at this moment. Owner references
// take care of the rest.
func (r gridReconciler) finalize(ctx context.Context, grid *v1alpha1.Grid) error {
	if grid.Spec.Storage.Volume.DeletionPolicy == v1alpha1.Delete && controllerutil.ContainsFinalizer(grid, finalizer) {
		named := func(name string) metav1.ObjectMeta { return metav1.ObjectMeta{Namespace: grid.Namespace, Name: name} }
		// What would make the claim or the Secret again goes before it.
		doomed := []client.Object{
			&appsv1.StatefulSet{ObjectMeta: named(resources.Broker(grid.Name))},
			&corev1.PersistentVolumeClaim{ObjectMeta: named(resources.ClaimName(grid.Name))},
		}
		if r.certManager.ready(ctx) == nil {
			doomed = append(doomed, &certmanager.Certificate{ObjectMeta: named(resources.CA(grid.Name))})
		}
		for _, object := range append(doomed, &corev1.Secret{ObjectMeta: named(resources.CA(grid.Name))}) {
			err := r.Get(ctx, client.ObjectKeyFromObject(object), object)
			if err == nil {
				err = r.remove(ctx, object)
			}
			if client.IgnoreNotFound(err) != nil {
				return err
			}
		}
	}
	return r.setFinalizer(ctx, grid, false)
}
