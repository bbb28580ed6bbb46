package controllers

import (
	"context"
	"strings"

	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

func setupClearances(mgr manager.Manager, o *operator) error {
	m := &member[*v1alpha1.Clearance]{
		operator: o, kind: compile.Clearance, empty: &v1alpha1.Clearance{}, act: reportClearance,
		status: func(c *v1alpha1.Clearance) *v1alpha1.Status { return &c.Status.Status },
	}
	return m.builder(mgr).Complete(m)
}

func reportClearance(_ context.Context, clearance *v1alpha1.Clearance, s standing) (outcome, error) {
	if clearance.Status.Labels = nil; s.Note != "" {
		clearance.Status.Labels = strings.Split(s.Note, "\n")
	}
	if s.Ended.Exists() {
		return outcome{s.Ended.Reason, "it clears nobody: " + s.Ended.Message}, asError(s.Problem)
	}
	return outcome{"Cleared", "the broker enforces the clearance"}, asError(s.Problem)
}
