package cluster

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/types"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/tools/cache"

	"github.com/xmppgrid/xmppgrid/test/process"
)

// Kubelet stands in for a node. It runs each pod's container as a local process
// with an address of its own on loopback, lays out its volumes, probes it,
// restarts it and reports its status.
type Kubelet struct {
	cluster *Cluster
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu   sync.Mutex
	pods map[types.UID]*pod
	// subnet keeps clusters that run side by side apart.
	subnet, next int
}

func startKubelet(c *Cluster) (*Kubelet, error) {
	core, err := corev1client.NewForConfig(c.Config)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	k := &Kubelet{cluster: c, cancel: cancel, pods: map[types.UID]*pod{}, subnet: 1 + rand.N(250)}
	_, informer := cache.NewInformerWithOptions(cache.InformerOptions{
		ListerWatcher: cache.NewListWatchFromClient(core.RESTClient(), "pods", "", fields.Everything()),
		ObjectType:    &corev1.Pod{},
		Handler: cache.ResourceEventHandlerFuncs{
			AddFunc:    func(object any) { k.observe(ctx, object, false) },
			UpdateFunc: func(_, object any) { k.observe(ctx, object, false) },
			DeleteFunc: func(object any) { k.observe(ctx, object, true) },
		},
	})
	k.running.Go(func() { informer.RunWithContext(ctx) })
	return k, nil
}

func (k *Kubelet) observe(ctx context.Context, object any, gone bool) {
	spec, ok := object.(*corev1.Pod)
	if !ok {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	p := k.pods[spec.UID]
	if p == nil && !gone {
		k.next++
		p = &pod{cluster: k.cluster, spec: spec.DeepCopy(), ip: fmt.Sprintf("127.%d.%d.%d", k.subnet, k.next/250, 1+k.next%250)}
		var podCtx context.Context
		podCtx, p.cancel = context.WithCancel(ctx)
		k.pods[spec.UID] = p
		k.running.Go(func() { p.run(ctx, podCtx) })
	}
	if p != nil && (gone || spec.DeletionTimestamp != nil) {
		p.cancel()
	}
	if gone {
		delete(k.pods, spec.UID)
	}
}

// Process returns the process that last ran a pod, or nil.
func (k *Kubelet) Process(namespace, name string) *process.Process {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, p := range k.pods {
		if p.spec.Namespace == namespace && p.spec.Name == name {
			return p.process.Load()
		}
	}
	return nil
}

func (k *Kubelet) stop() {
	k.cancel()
	k.running.Wait()
}
