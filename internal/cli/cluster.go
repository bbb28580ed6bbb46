package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/klog/v2"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
	"github.com/xmppgrid/xmppgrid/internal/manifest"
)

// cluster is kubectl's flags, and the connection that they lead to.
type cluster struct {
	kubeconfig, context, namespace, grid string
	direct                               bool

	config *rest.Config
	api    client.Client
}

func (k *cluster) addFlags(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&k.kubeconfig, "kubeconfig", "", "path of the kubeconfig file")
	flags.StringVar(&k.context, "context", "", "kubeconfig context")
	flags.StringVarP(&k.namespace, "namespace", "n", "", "namespace (default: the context's)")
	flags.StringVar(&k.grid, "grid", "", "name of the Grid, if there are several")
	flags.BoolVar(&k.direct, "direct", false, "connect to pod IPs in place of forwarding a port")
}

func (k *cluster) connect() (err error) {
	if k.api != nil {
		return nil
	}
	// Errors are returned; the libraries would also log them.
	log.SetLogger(logr.Discard())
	klog.SetLogger(logr.Discard())
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	rules.ExplicitPath = k.kubeconfig
	overrides := &clientcmd.ConfigOverrides{CurrentContext: k.context}
	overrides.Context.Namespace = k.namespace
	loader := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, overrides)
	if k.config, err = loader.ClientConfig(); clientcmd.IsEmptyConfig(err) {
		return errors.New("no cluster is configured; set $KUBECONFIG or --kubeconfig")
	} else if err != nil {
		return err
	}
	if k.namespace, _, err = loader.Namespace(); err != nil {
		return err
	}
	scheme := runtime.NewScheme()
	if err := errors.Join(corev1.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return err
	}
	k.config.QPS = -1
	k.api, err = client.New(k.config, client.Options{Scheme: scheme})
	return err
}

func (k *cluster) get(ctx context.Context, name string, object client.Object) error {
	if err := k.connect(); err != nil {
		return err
	}
	return k.api.Get(ctx, client.ObjectKey{Namespace: k.namespace, Name: name}, object)
}

func (k *cluster) list(ctx context.Context, lists ...client.ObjectList) error {
	err := k.connect()
	for _, list := range lists {
		if err == nil {
			err = k.api.List(ctx, list, client.InNamespace(k.namespace))
		}
	}
	return err
}

func (k *cluster) chosenGrid(ctx context.Context) (*v1alpha1.Grid, error) {
	var grids v1alpha1.GridList
	if err := k.list(ctx, &grids); err != nil {
		return nil, err
	}
	grid, err := manifest.Choose(grids.Items, k.grid, func(g v1alpha1.Grid) string { return g.Name })
	if err != nil {
		return nil, fmt.Errorf("namespace %q: %w", k.namespace, err)
	}
	return &grid, nil
}

func (k *cluster) resources(ctx context.Context) (compile.Resources, error) {
	grid, err := k.chosenGrid(ctx)
	if err != nil {
		return compile.Resources{}, err
	}
	var topics v1alpha1.TopicList
	var grants v1alpha1.PlatformGrantList
	var clearances v1alpha1.ClearanceList
	err = k.list(ctx, &topics, &grants, &clearances)
	r := compile.ResourcesOf(
		slices.DeleteFunc(topics.Items, func(t v1alpha1.Topic) bool { return t.Spec.GridRef.Name != grid.Name }),
		slices.DeleteFunc(grants.Items, func(g v1alpha1.PlatformGrant) bool { return g.Spec.GridRef.Name != grid.Name }),
		slices.DeleteFunc(clearances.Items, func(c v1alpha1.Clearance) bool { return c.Spec.GridRef.Name != grid.Name }))
	r.Grid = grid
	return r, err
}

// complete offers, for each argument in turn, the names of a kind in the cluster.
func (k *cluster) complete(kinds ...compile.Kind) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, prefix string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		var topics v1alpha1.TopicList
		var grants v1alpha1.PlatformGrantList
		if len(args) < len(kinds) {
			_ = k.list(cmd.Context(), map[compile.Kind]client.ObjectList{compile.Topic: &topics, compile.Grant: &grants}[kinds[len(args)]]) // offers nothing then
		}
		for i := range topics.Items {
			names = append(names, compile.NodeOf(&topics.Items[i]))
		}
		for i := range grants.Items {
			names = append(names, grants.Items[i].Name)
		}
		return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) }), cobra.ShellCompDirectiveNoFileComp
	}
}
