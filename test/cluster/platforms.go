package cluster

import (
	"context"
	"fmt"
	"io/fs"
	"net"
	"strconv"
	"testing/fstest"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	kube "sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/resources"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// Patience is how long anything in the cluster may take.
const Patience = 2 * time.Minute

// Conditions returns a resource's conditions, once they are about its current generation.
func (c *Cluster) Conditions(ctx context.Context, kind, namespace, name string) ([]metav1.Condition, error) {
	var object unstructured.Unstructured
	object.SetGroupVersionKind(v1alpha1.GroupVersion.WithKind(kind))
	if err := c.Get(ctx, kube.ObjectKey{Namespace: namespace, Name: name}, &object); err != nil {
		return nil, err
	}
	var content struct {
		Status v1alpha1.Status `json:"status"`
	}
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(object.Object, &content); err != nil {
		return nil, err
	}
	if content.Status.ObservedGeneration != object.GetGeneration() {
		return nil, fmt.Errorf("%s %q: the operator has not seen generation %d", kind, name, object.GetGeneration())
	}
	return content.Status.Conditions, nil
}

// Await waits until a condition of a resource is true.
func (c *Cluster) Await(ctx context.Context, kind, namespace, name, conditionType string) error {
	return process.Until(ctx, Patience, func() error {
		conditions, err := c.Conditions(ctx, kind, namespace, name)
		if err == nil && !meta.IsStatusConditionTrue(conditions, conditionType) {
			err = fmt.Errorf("%s %q is not %s: %+v", kind, name, conditionType, meta.FindStatusCondition(conditions, v1alpha1.ConditionReady))
		}
		return err
	})
}

// Mount returns a Secret's content as a pod would see it at this moment.
func (c *Cluster) Mount(ctx context.Context, namespace, name string) (fs.FS, error) {
	var secret corev1.Secret
	err := c.Get(ctx, kube.ObjectKey{Namespace: namespace, Name: name}, &secret)
	files := fstest.MapFS{}
	for name, data := range secret.Data {
		files[name] = &fstest.MapFile{Data: data}
	}
	return files, err
}

// BrokerAddress returns a port of a Grid's first pod, since Services are not routed here.
func (c *Cluster) BrokerAddress(ctx context.Context, namespace, grid string, port int) (string, error) {
	var pod corev1.Pod
	err := c.Get(ctx, kube.ObjectKey{Namespace: namespace, Name: resources.Broker(grid) + "-0"}, &pod)
	if err == nil && pod.Status.PodIP == "" {
		err = fmt.Errorf("pod %q has no address yet", pod.Name)
	}
	return net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(port)), err
}
