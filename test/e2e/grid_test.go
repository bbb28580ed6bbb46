//go:build e2e

package e2e_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	kube "sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/client"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// In the samples, scanner publishes to this topic, and siem and dashboard read it.
const topic = "posture"

// grid is the samples, applied in a namespace.
type grid struct{ namespace string }

// start applies the samples, with more fields in the Grid's spec.
func (g grid) start(t *testing.T, spec string) {
	t.Helper()
	_, err := shared.Kubectl(t.Context(), fmt.Sprintf(`apiVersion: xmppgrid.dev/v1alpha1
kind: Grid
metadata: {name: soc}
spec: {domain: security-grid.example, service: {type: %s}, %s}`, *serviceType, spec), "-n", g.namespace, "apply", "-f", "-")
	Must(t, err)
	g.kubectl(t, "apply", "-f", "config/samples/topics.yaml", "-f", "config/samples/grants.yaml", "-f", "config/samples/clearances.yaml")
	g.awaitReady(t)
}

func (g grid) awaitReady(t *testing.T) {
	t.Helper()
	g.kubectl(t, "wait", "--for=condition=Ready", "--timeout=3m", "-f", "config/samples")
}

func (g grid) kubectl(t *testing.T, args ...string) string {
	t.Helper()
	output, err := shared.Kubectl(t.Context(), "", append([]string{"-n", g.namespace}, args...)...)
	Must(t, err)
	return output
}

func (g grid) get(t *testing.T, name string, into kube.Object) error {
	return shared.Get(t.Context(), kube.ObjectKey{Namespace: g.namespace, Name: name}, into)
}

func until(t *testing.T, check func() error) {
	t.Helper()
	Must(t, process.Until(t.Context(), 2*cluster.Patience, check))
}

// address returns the Service's.
func (g grid) address(t *testing.T) string {
	t.Helper()
	var host string
	until(t, func() error {
		var service corev1.Service
		if err := g.get(t, "soc-broker", &service); err != nil || service.Spec.Type != corev1.ServiceTypeLoadBalancer {
			host = service.Spec.ClusterIP
			return err
		}
		for _, ingress := range service.Status.LoadBalancer.Ingress {
			host = cmp.Or(ingress.IP, ingress.Hostname)
			return nil
		}
		return fmt.Errorf("%s has no load balancer", service.Name)
	})
	return net.JoinHostPort(host, strconv.Itoa(resources.PortClient))
}

func (g grid) connect(t *testing.T, grant string) (c *client.Client) {
	t.Helper()
	secret, err := shared.Mount(t.Context(), g.namespace, grant+"-grid")
	Must(t, err)
	address := g.address(t)
	until(t, func() error { // the Service's routes follow the pod's readiness
		c, err = client.ConnectFS(t.Context(), secret, client.WithAddress(address))
		return err
	})
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// pods returns a field of each broker pod.
func (g grid) pods(t *testing.T, field string) []string {
	t.Helper()
	return strings.Fields(g.kubectl(t, "get", "pods", "-l", resources.GridLabel+"=soc", "-o", "jsonpath={.items[*]"+field+"}"))
}

// traffic publishes numbered items, and checks that a subscriber gets each, in order.
type traffic struct {
	acknowledged, received atomic.Int64
	ended                  context.Context
	stopPublishing         func()
}

// startTraffic fails on any publish that fails. With outages, it tries again one that timed out.
func (g grid) startTraffic(t *testing.T, outages bool) *traffic {
	t.Helper()
	provider := g.connect(t, "scanner")
	subscription, err := g.connect(t, "siem").Subscribe(t.Context(), topic)
	Must(t, err)
	ctx, fail := context.WithCancelCause(t.Context())
	var stopping atomic.Bool
	var publishing, receiving sync.WaitGroup
	f := &traffic{ended: ctx, stopPublishing: func() { stopping.Store(true); publishing.Wait() }}
	publishing.Go(func() {
		for n := int64(1); !stopping.Load(); n++ {
			id := strconv.FormatInt(n, 10)
			_, err := provider.Publish(ctx, topic, client.Item{ID: id, Payload: []byte(id)})
			if outages && errors.Is(err, context.DeadlineExceeded) {
				n--
				continue
			} else if err != nil {
				fail(fmt.Errorf("publishing item %d: %w", n, err))
				return
			}
			f.acknowledged.Store(n)
			time.Sleep(20 * time.Millisecond)
		}
	})
	receiving.Go(func() {
		defer subscription.Close()
		fail(subscription.Receive(ctx, func(e client.Event) error {
			n, err := strconv.ParseInt(string(e.Payload), 10, 64)
			if last := f.received.Load(); err != nil || n > last+1 {
				return fmt.Errorf("after item %d came %+v", last, e)
			}
			f.received.CompareAndSwap(n-1, n) // delivery is at least once
			return nil
		}))
	})
	t.Cleanup(func() { publishing.Wait(); receiving.Wait() })
	return f
}

func (f *traffic) await(t *testing.T, item int64) {
	t.Helper()
	until(t, func() error {
		Must(t, context.Cause(f.ended))
		if got := f.received.Load(); got < item {
			return fmt.Errorf("the subscriber has %d of %d items", got, item)
		}
		return nil
	})
}

// flows waits for items that are published from now on.
func (f *traffic) flows(t *testing.T) {
	t.Helper()
	f.await(t, f.acknowledged.Load()+20)
}

func (f *traffic) finish(t *testing.T) {
	t.Helper()
	f.flows(t)
	f.stopPublishing()
	f.await(t, f.acknowledged.Load())
	t.Logf("All %d acknowledged items arrived in order.", f.acknowledged.Load())
}
