package controllers

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/metrics"
)

var (
	policyLag = promauto.With(metrics.Registry).NewGaugeVec(prometheus.GaugeOpts{
		Name: "xmppgrid_operator_policy_lag_seconds",
		Help: "How long the brokers of a Grid have failed to confirm its current policy; 0 when they have.",
	}, []string{"grid_namespace", "grid"})
	pushDuration = promauto.With(metrics.Registry).NewHistogram(prometheus.HistogramOpts{
		Name:    "xmppgrid_operator_policy_push_duration_seconds",
		Help:    "Time to push a policy to a Grid's brokers, or to check that they have it.",
		Buckets: prometheus.ExponentialBuckets(0.002, 4, 8),
	})
)

func observeRound(grid types.NamespacedName, started, unconfirmedSince time.Time) {
	pushDuration.Observe(time.Since(started).Seconds())
	lag := 0.0
	if !unconfirmedSince.IsZero() {
		lag = time.Since(unconfirmedSince).Seconds()
	}
	policyLag.WithLabelValues(grid.Namespace, grid.Name).Set(lag)
}

func forgetMetrics(grid types.NamespacedName) { policyLag.DeleteLabelValues(grid.Namespace, grid.Name) }
