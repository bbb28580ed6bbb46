package controllers

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/metrics"
)

var (
	policyLag = promauto.With(metrics.Registry).NewGaugeVec(prometheus.GaugeOpts{
		Name: "xmppgrid_operator_policy_lag_seconds",
		Help: "How long the brokers of a Grid have failed to confirm its current policy; 0 when they have.",
	}, []string{"grid_namespace", "grid"})
	watchErrors = promauto.With(metrics.Registry).NewCounter(prometheus.CounterOpts{
		Name: "xmppgrid_operator_watch_errors_total",
		Help: "Failures to list or watch resources. While they go on, the operator misses changes.",
	})
	pushDuration = promauto.With(metrics.Registry).NewHistogram(prometheus.HistogramOpts{
		Name:    "xmppgrid_operator_policy_push_duration_seconds",
		Help:    "Time to push a policy to a Grid's brokers, or to check that they have it.",
		Buckets: prometheus.ExponentialBuckets(0.002, 4, 8),
	})
)

func observeWatchError(ctx context.Context, r *cache.Reflector, err error) {
	watchErrors.Inc()
	cache.DefaultWatchErrorHandler(ctx, r, err)
}

func observeRound(grid types.NamespacedName, started, unconfirmedSince time.Time) {
	pushDuration.Observe(time.Since(started).Seconds())
	lag := 0.0
	if !unconfirmedSince.IsZero() {
		lag = time.Since(unconfirmedSince).Seconds()
	}
	policyLag.WithLabelValues(grid.Namespace, grid.Name).Set(lag)
}

func forgetMetrics(grid types.NamespacedName) { policyLag.DeleteLabelValues(grid.Namespace, grid.Name) }
