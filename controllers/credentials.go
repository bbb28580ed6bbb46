package controllers

import (
	"context"
	"errors"
	"slices"
	"time"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
)

// cert-manager fills a Secret that only the operator reads, and the operator
// copies that into the one a platform mounts. So cert-manager never overwrites a
// user's Secret, and editing the mounted one cannot change which key is pinned.

func (o *operator) provideCredentials(ctx context.Context, grant *v1alpha1.PlatformGrant, s standing) error {
	var grid v1alpha1.Grid
	if err := o.Get(ctx, gridOf(grant), &grid); err != nil || compile.IsRemote(&grid, grant) {
		return err
	}
	deliveryErr := o.checkDelivery(ctx, grant)
	err := o.prune(ctx, client.ObjectKeyFromObject(grant), func(object client.Object) bool {
		mounted := object.GetName() == resources.CredentialsName(grant)
		if object.GetNamespace() != grant.Namespace {
			return mounted && object.GetNamespace() == grant.Spec.Credentials.DeliverTo && deliveryErr == nil
		}
		return mounted || compile.IssuesCertificate(&grid, grant) && object.GetName() == resources.IssuedName(grant)
	})
	if err != nil {
		return err
	}
	var issued *corev1.Secret
	if compile.IssuesCertificate(&grid, grant) {
		if issued, err = o.issue(ctx, &grid, grant, s); err != nil {
			return err
		}
	}
	if s.cas == "" {
		return compile.Waiting(compile.ReasonIssuing, "", "waiting for the certificate of Grid %q", grid.Name)
	}
	secret := resources.Credentials(&grid, grant, s.Name, s.cas, issued)
	if _, err := ensure(ctx, o, grant, clone(secret)); err != nil {
		return err
	}
	grant.Status.SecretName = secret.Name
	if to := grant.Spec.Credentials.DeliverTo; deliveryErr == nil && to != "" && to != grant.Namespace {
		secret.Namespace, secret.Annotations[resources.PlaceAnnotation] = to, to+"/"+secret.Name
		_, deliveryErr = ensure(ctx, o, nil, secret)
	}
	return deliveryErr
}

// issue returns the Secret with the key that the Verdict pins.
func (o *operator) issue(ctx context.Context, grid *v1alpha1.Grid, grant *v1alpha1.PlatformGrant, s standing) (*corev1.Secret, error) {
	if err := o.certManager.ready(ctx); err != nil {
		return nil, err
	}
	caKey, err := o.ownCAKey(ctx, grid)
	if err != nil {
		return nil, err
	}
	issued, err := o.cachedSecret(ctx, grant.Namespace, resources.IssuedName(grant))
	if err == nil && issued == nil {
		err = o.adoptRestoredKey(ctx, grant)
	}
	if err != nil {
		return nil, err
	}
	certificate, err := ensure(ctx, o, grant, resources.PlatformCertificate(grid, grant, s.Name, caKey))
	if err != nil {
		return nil, err
	}
	if issued != nil {
		if leaf, err := policy.LeafOfPEM(issued.Data[corev1.TLSCertKey]); err == nil && policy.Pin(leaf) == s.Key && !time.Now().After(leaf.NotAfter) {
			return issued, nil
		}
	}
	if err := certificateReady(certificate); err != nil {
		return nil, err
	}
	return nil, compile.Waiting(compile.ReasonIssuing, "", "waiting for the broker to learn the new key")
}

// ownCAKey returns the pin of the Grid's own CA, or "" if it has an issuerRef.
func (o *operator) ownCAKey(ctx context.Context, grid *v1alpha1.Grid) (string, error) {
	if grid.Spec.TLS.IssuerRef != nil {
		return "", nil
	}
	secret, err := o.cachedSecret(ctx, grid.Namespace, resources.CA(grid.Name))
	if err != nil {
		return "", err
	}
	if secret != nil {
		if key, err := policy.PinOfPEM(secret.Data[corev1.TLSCertKey]); err == nil {
			return key, nil
		}
	}
	return "", polled{compile.Waiting(compile.ReasonIssuing, "", "waiting for cert-manager to issue the CA of Grid %q; is cert-manager running?", grid.Name)}
}

// adoptRestoredKey carries on with the key of a Secret that was restored with its
// grant. One that an earlier grant of the name left behind still has that owner.
func (o *operator) adoptRestoredKey(ctx context.Context, grant *v1alpha1.PlatformGrant) error {
	restored, err := o.cachedSecret(ctx, grant.Namespace, resources.CredentialsName(grant))
	if restored == nil || metav1.GetControllerOf(restored) != nil || restored.Annotations[resources.KeyRevisionAnnotation] != resources.KeyRevision(grant) {
		return err
	}
	seed := resources.SeedSecret(grant, restored.Data[corev1.TLSPrivateKeyKey])
	if !belongs(restored, seed) {
		return nil
	}
	return client.IgnoreAlreadyExists(o.Create(ctx, seed))
}

// checkDelivery returns a Problem unless the namespace in deliverTo, if any, has opted in.
func (o *operator) checkDelivery(ctx context.Context, grant *v1alpha1.PlatformGrant) error {
	const field = "spec.credentials.deliverTo"
	to := grant.Spec.Credentials.DeliverTo
	if to == "" || to == grant.Namespace {
		return nil
	}
	if len(o.Watched) > 0 && !slices.Contains(o.Watched, to) {
		return compile.Fault("NamespaceNotWatched", field, "the operator does not watch namespace %q; add it to watchNamespaces", to)
	}
	var namespace corev1.Namespace
	if err := o.Get(ctx, types.NamespacedName{Name: to}, &namespace); client.IgnoreNotFound(err) != nil {
		return err
	}
	if namespace.Labels[v1alpha1.AcceptCredentialsLabel] != grant.Namespace || namespace.DeletionTimestamp != nil {
		return compile.Waiting("DeliveryNotAccepted", field, "waiting for namespace %q to exist with the label %s=%s", to, v1alpha1.AcceptCredentialsLabel, grant.Namespace)
	}
	return nil
}

// removeStrays deletes what outlasts a grant and no owner reference would. A
// mounted Secret without an owner stays, as its grant may be restored next.
func (o *operator) removeStrays(ctx context.Context, grant types.NamespacedName) error {
	return o.prune(ctx, grant, func(object client.Object) bool {
		secret, ok := object.(*corev1.Secret)
		return ok && secret.Namespace == grant.Namespace && secret.Type != corev1.SecretTypeTLS && metav1.GetControllerOf(secret) == nil
	})
}

// pruneOldKeys deletes the issued keys that a grant has moved on from, so that
// going back to an earlier keyRevision cannot bring one back.
func (o *operator) pruneOldKeys(ctx context.Context, grant *v1alpha1.PlatformGrant) error {
	return o.prune(ctx, client.ObjectKeyFromObject(grant), func(object client.Object) bool {
		secret, ok := object.(*corev1.Secret)
		return ok && secret.Type != corev1.SecretTypeTLS || object.GetName() == resources.IssuedName(grant)
	})
}

// prune deletes the Certificates and Secrets that the operator made for a grant
// and that are not to be kept. Copies of them are their maker's, and stay.
// The Certificates go first, or cert-manager would fill their Secrets again.
func (o *operator) prune(ctx context.Context, grant types.NamespacedName, keep func(client.Object) bool) error {
	var certificates certmanager.CertificateList
	var secrets corev1.SecretList
	ofGrant := client.MatchingFields{byGrant: grant.String()}
	err := o.certManager.ready(ctx)
	if err == nil {
		err = o.List(ctx, &certificates, ofGrant)
	}
	if err != nil && !errors.Is(err, errNoCertManager) {
		return err
	}
	if err := o.List(ctx, &secrets, ofGrant); err != nil {
		return err
	}
	var objects []client.Object
	for i := range certificates.Items {
		objects = append(objects, &certificates.Items[i])
	}
	for i := range secrets.Items {
		objects = append(objects, &secrets.Items[i])
	}
	for _, object := range objects {
		if keep(object) || object.GetAnnotations()[resources.PlaceAnnotation] != client.ObjectKeyFromObject(object).String() {
			continue
		}
		if err := o.remove(ctx, object); err != nil {
			return err
		}
	}
	return nil
}
