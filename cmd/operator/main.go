// Command operator reconciles Grids, Topics, PlatformGrants and Clearances.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/klog/v2"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/manager/signals"
	"sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/xmppgrid/xmppgrid/controllers"
)

func main() {
	var options controllers.Options
	var managerOptions manager.Options
	var level slog.Level
	flag.StringVar(&options.BrokerImage, "broker-image", "", "image for brokers (default: that of the pod named by $POD_NAME)")
	flag.StringVar(&options.Namespace, "namespace", os.Getenv("POD_NAMESPACE"), "the operator's own namespace")
	watched := flag.String("watch-namespaces", "", "namespaces to watch, separated by commas (default: all)")
	flag.BoolVar(&managerOptions.LeaderElection, "leader-elect", true, "act only while holding the lease")
	flag.StringVar(&managerOptions.HealthProbeBindAddress, "health-address", ":8081", "address of /healthz and /readyz, or 0")
	metricsAddress := flag.String("metrics-address", ":8080", "address of /metrics, or 0")
	flag.TextVar(&level, "log-level", slog.LevelInfo, "debug, info, warn or error")
	flag.Parse()
	options.Watched = strings.Fields(strings.ReplaceAll(*watched, ",", " "))
	managerOptions.Metrics = server.Options{BindAddress: *metricsAddress}

	logger := logr.FromSlogHandler(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
	log.SetLogger(logger)
	klog.SetLogger(logger)
	if err := run(signals.SetupSignalHandler(), options, managerOptions); err != nil {
		logger.Error(err, "the operator has stopped")
		os.Exit(1)
	}
}

func run(ctx context.Context, options controllers.Options, managerOptions manager.Options) error {
	if options.Namespace == "" {
		return errors.New("set --namespace or $POD_NAMESPACE")
	}
	rest, err := config.GetConfig()
	if err != nil {
		return err
	}
	if managerOptions.Scheme, err = controllers.Scheme(); err != nil {
		return err
	}
	if managerOptions.Cache, err = controllers.CacheOptions(options); err != nil {
		return err
	}
	managerOptions.LeaderElectionID, managerOptions.LeaderElectionNamespace = "xmppgrid-operator", options.Namespace
	managerOptions.LeaderElectionReleaseOnCancel = true
	mgr, err := manager.New(rest, managerOptions)
	if err != nil {
		return err
	}
	if options.BrokerImage == "" {
		var self corev1.Pod
		if err := mgr.GetAPIReader().Get(ctx, client.ObjectKey{Namespace: options.Namespace, Name: os.Getenv("POD_NAME")}, &self); err != nil {
			return fmt.Errorf("finding the operator's own image; set --broker-image or $POD_NAME: %w", err)
		}
		options.BrokerImage = imageOf(&self)
	}
	if err := errors.Join(controllers.Setup(ctx, mgr, options), mgr.AddHealthzCheck("ping", healthz.Ping), mgr.AddReadyzCheck("cache", synced(mgr))); err != nil {
		return err
	}
	return mgr.Start(ctx)
}

// synced keeps an operator that cannot read the cluster from replacing one that can.
func synced(mgr manager.Manager) healthz.Checker {
	return func(request *http.Request) error {
		ctx, cancel := context.WithTimeout(request.Context(), 500*time.Millisecond)
		defer cancel()
		if !mgr.GetCache().WaitForCacheSync(ctx) {
			return errors.New("the cluster's resources have not been read yet")
		}
		return nil
	}
}

// imageOf passes over a sidecar that was injected ahead of the operator.
func imageOf(pod *corev1.Pod) string {
	for _, container := range pod.Spec.Containers {
		if container.Name == "operator" {
			return container.Image
		}
	}
	return pod.Spec.Containers[0].Image
}
