package controllers

import (
	"context"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/types"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
)

// firstReadTimeout bounds the wait for Secrets that are newly referred to.
const firstReadTimeout = 5 * time.Second

// referencedSecrets watches the users' Secrets that resources name, each by
// itself, so that the operator holds no other.
type referencedSecrets struct {
	api     rest.Interface
	changed func(grid types.NamespacedName)
	running sync.WaitGroup

	mu      sync.Mutex
	watches map[types.NamespacedName]map[v1alpha1.ObjectName]*secretWatch // by Grid
	stopped bool
}

type secretWatch struct {
	informer cache.SharedInformer
	stop     context.CancelFunc
}

func newReferencedSecrets(mgr manager.Manager, changed func(types.NamespacedName)) (*referencedSecrets, error) {
	core, err := corev1client.NewForConfigAndClient(mgr.GetConfig(), mgr.GetHTTPClient())
	if err != nil {
		return nil, err
	}
	r := &referencedSecrets{api: core.RESTClient(), changed: changed, watches: map[types.NamespacedName]map[v1alpha1.ObjectName]*secretWatch{}}
	return r, mgr.Add(r)
}

// Start owns the watches for the manager, and ends them when it stops.
func (r *referencedSecrets) Start(ctx context.Context) error {
	<-ctx.Done()
	r.mu.Lock()
	r.stopped = true
	for _, watches := range r.watches {
		for _, w := range watches {
			w.stop()
		}
	}
	r.mu.Unlock()
	r.running.Wait()
	return nil
}

// track watches exactly the named Secrets for a Grid, and returns a reader of them.
func (r *referencedSecrets) track(ctx context.Context, grid types.NamespacedName, names []v1alpha1.ObjectName) func(v1alpha1.SecretKeyReference) ([]byte, bool) {
	watches, fresh := r.replace(grid, names)
	ctx, cancel := context.WithTimeout(ctx, firstReadTimeout)
	defer cancel()
	for _, w := range fresh {
		// One that is still unread counts as missing, which gives no access.
		for !w.informer.HasSynced() && ctx.Err() == nil {
			time.Sleep(2 * time.Millisecond)
		}
	}
	return func(ref v1alpha1.SecretKeyReference) (value []byte, found bool) {
		if w := watches[ref.Name]; w != nil {
			item, _, _ := w.informer.GetStore().GetByKey(grid.Namespace + "/" + string(ref.Name))
			if secret, ok := item.(*corev1.Secret); ok {
				value, found = secret.Data[ref.Key]
			}
		}
		return value, found
	}
}

func (r *referencedSecrets) replace(grid types.NamespacedName, names []v1alpha1.ObjectName) (all map[v1alpha1.ObjectName]*secretWatch, fresh []*secretWatch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	all = map[v1alpha1.ObjectName]*secretWatch{}
	for _, name := range names {
		if w := r.watches[grid][name]; w != nil {
			all[name] = w
		} else if all[name] == nil && !r.stopped {
			all[name] = r.watch(grid, string(name))
			fresh = append(fresh, all[name])
		}
	}
	for name, w := range r.watches[grid] {
		if all[name] == nil {
			w.stop()
		}
	}
	if r.watches[grid] = all; len(all) == 0 {
		delete(r.watches, grid)
	}
	return all, fresh
}

func (r *referencedSecrets) watch(grid types.NamespacedName, name string) *secretWatch {
	ctx, stop := context.WithCancel(context.Background())
	changed := func(any) { r.changed(grid) }
	informer := cache.NewSharedInformer(cache.NewListWatchFromClient(r.api, "secrets", grid.Namespace, fields.OneTermEqualSelector("metadata.name", name)), &corev1.Secret{}, 0)
	// These fail only on an informer that has started.
	_ = informer.SetWatchErrorHandlerWithContext(observeWatchError)
	_, _ = informer.AddEventHandler(cache.ResourceEventHandlerFuncs{AddFunc: changed, DeleteFunc: changed, UpdateFunc: func(_, secret any) { changed(secret) }})
	r.running.Go(func() { informer.RunWithContext(ctx) })
	return &secretWatch{informer, stop}
}
