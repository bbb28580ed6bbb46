package controllers

import (
	"context"
	"errors"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

const (
	finalizer = "xmppgrid.dev/finalizer"
	// recheckEvery is for a problem whose end no watch would report.
	recheckEvery = 5 * time.Second
	// maxMessage is within the bytes that an Event can hold.
	maxMessage = 1000
)

// A step of a reconciler returns nil, a compile.Problem to put in the status, or
// any other error to be tried again.

// polled is a Problem that has to be checked again by the clock.
type polled struct{ compile.Problem }

func (p polled) Unwrap() error { return p.Problem }

func asError(p compile.Problem) error {
	if !p.Exists() {
		return nil
	}
	return p
}

// problemOf returns what to show of a step's error.
func problemOf(err error) compile.Problem {
	if p, ok := errors.AsType[compile.Problem](err); ok || err == nil {
		return p
	}
	return compile.Waiting("Retrying", "", "%s", err)
}

var tryAgainSoon = reconcile.Result{RequeueAfter: 100 * time.Millisecond}

// outdated reports an error that only means that the cache was behind.
func outdated(err error) bool { return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) }

// resultOf turns the errors of the steps and of writing the status into a reconciler's result.
func resultOf(stepErr, writeErr error) (reconcile.Result, error) {
	_, isPolled := errors.AsType[polled](stepErr)
	_, isProblem := errors.AsType[compile.Problem](stepErr)
	switch {
	case outdated(stepErr) || outdated(writeErr):
		return tryAgainSoon, nil
	case client.IgnoreNotFound(writeErr) != nil:
		return reconcile.Result{}, writeErr
	case isPolled:
		return reconcile.Result{RequeueAfter: recheckEvery}, nil
	case isProblem:
		return reconcile.Result{}, nil
	}
	return reconcile.Result{}, stepErr
}

// outcome is the Ready condition of a resource that has no problem.
type outcome struct {
	reason, message string
}

func setCondition(status *v1alpha1.Status, conditionType string, is bool, reason, message string) {
	value := metav1.ConditionFalse
	if is {
		value = metav1.ConditionTrue
	}
	if len(message) > maxMessage {
		message = strings.ToValidUTF8(message[:maxMessage], "") + "..."
	}
	meta.SetStatusCondition(&status.Conditions, metav1.Condition{
		Type: conditionType, Status: value, Reason: reason, Message: message, ObservedGeneration: status.ObservedGeneration,
	})
}

// setConditions writes the three conditions of kstatus. Exactly one is true.
func setConditions(status *v1alpha1.Status, generation int64, problem compile.Problem, ready outcome) {
	status.ObservedGeneration = generation
	holds := v1alpha1.ConditionReady
	if problem.Exists() {
		if ready, holds = (outcome{problem.Reason, problem.Error()}), v1alpha1.ConditionStalled; problem.Waiting {
			holds = v1alpha1.ConditionReconciling
		}
	}
	for _, conditionType := range []string{v1alpha1.ConditionReady, v1alpha1.ConditionReconciling, v1alpha1.ConditionStalled} {
		message := ""
		if conditionType == holds || conditionType == v1alpha1.ConditionReady {
			message = ready.message
		}
		setCondition(status, conditionType, conditionType == holds, ready.reason, message)
	}
}

// patchStatus writes a status that has changed, and records an Event for what an
// administrator would want to hear of.
func (o *operator) patchStatus(ctx context.Context, before, after client.Object, was, is *v1alpha1.Status) error {
	if equality.Semantic.DeepEqual(before, after) {
		return nil
	}
	if err := o.Status().Patch(ctx, after, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{})); err != nil {
		return err
	}
	_, isGrid := after.(*v1alpha1.Grid)
	for _, c := range is.Conditions {
		old := meta.FindStatusCondition(was.Conditions, c.Type)
		if old != nil && old.Status == c.Status && old.Reason == c.Reason {
			continue
		}
		switch holds := c.Status == metav1.ConditionTrue; {
		case holds && (c.Type == v1alpha1.ConditionRevoked || c.Type == v1alpha1.ConditionReady && isGrid):
			o.events.Eventf(after, nil, corev1.EventTypeNormal, c.Reason, c.Type, "%s", c.Message)
		case holds && (c.Type == v1alpha1.ConditionStalled || c.Type == v1alpha1.ConditionReceiverFailing),
			!holds && isGrid && c.Type == v1alpha1.ConditionReady && old != nil && old.Status == metav1.ConditionTrue:
			o.events.Eventf(after, nil, corev1.EventTypeWarning, c.Reason, c.Type, "%s", c.Message)
		}
	}
	return nil
}

// setFinalizer patches only the list of finalizers.
func (o *operator) setFinalizer(ctx context.Context, object client.Object, present bool) error {
	if controllerutil.ContainsFinalizer(object, finalizer) == present {
		return nil
	}
	before := clone(object)
	if present {
		controllerutil.AddFinalizer(object, finalizer)
	} else {
		controllerutil.RemoveFinalizer(object, finalizer)
	}
	return o.Patch(ctx, object, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}
