package controllers

import (
	"context"
	"sync"
	"time"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

// certManager starts the watches on cert-manager's kinds once those exist, so
// that the operator runs, and says what is missing, in a cluster without it.
type certManager struct {
	manager manager.Manager

	mu      sync.Mutex
	watches []func() error // those not yet started
	indexed bool
	checked time.Time
}

var errNoCertManager = polled{compile.Waiting("CertManagerMissing", "", "cert-manager is not installed in this cluster; install it, and this carries on by itself")}

func (c *certManager) watch(on controller.Controller, kind client.Object, to handler.MapFunc) {
	c.watches = append(c.watches, func() error {
		return on.Watch(source.Kind(c.manager.GetCache(), kind, handler.EnqueueRequestsFromMapFunc(to)))
	})
}

// ready returns errNoCertManager until cert-manager's kinds can be used.
func (c *certManager) ready(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.watches) == 0 {
		return nil
	} else if time.Since(c.checked) < time.Second {
		return errNoCertManager
	}
	for _, kind := range []string{certmanager.CertificateKind, certmanager.IssuerKind} {
		gvk := certmanager.SchemeGroupVersion.WithKind(kind)
		if _, err := c.manager.GetRESTMapper().RESTMapping(gvk.GroupKind(), gvk.Version); meta.IsNoMatchError(err) {
			c.checked = time.Now()
			return errNoCertManager
		} else if err != nil {
			return err
		}
	}
	if !c.indexed {
		if err := c.manager.GetFieldIndexer().IndexField(ctx, &certmanager.Certificate{}, byGrant, grantIndex); err != nil {
			return err
		}
		c.indexed = true
	}
	for ; len(c.watches) > 0; c.watches = c.watches[1:] {
		if err := c.watches[0](); err != nil {
			return err
		}
	}
	return nil
}

// certificateReady returns a Problem unless a Certificate is issued as it is now written.
func certificateReady(c *certmanager.Certificate) error {
	for _, condition := range c.Status.Conditions {
		if condition.Type == certmanager.CertificateConditionReady && condition.Status == "True" && condition.ObservedGeneration == c.Generation {
			return nil
		}
	}
	detail := "if this lasts, check that it exists and is ready"
	for _, condition := range c.Status.Conditions {
		if condition.Type == certmanager.CertificateConditionIssuing && condition.Status == "False" {
			detail = condition.Message
		}
	}
	return compile.Waiting(compile.ReasonIssuing, "", "waiting for Certificate %q from %s %q; %s", c.Name, c.Spec.IssuerRef.Kind, c.Spec.IssuerRef.Name, detail)
}
