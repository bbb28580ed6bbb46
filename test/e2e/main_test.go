//go:build e2e

// Package e2e_test runs the chart and the image on a cluster with real nodes.
package e2e_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
)

var (
	nodeImages  = flag.String("node-images", "", "start a node with the images in this folder, as hack/e2e does")
	kubeconfig  = flag.String("cluster", "", "the kubeconfig file of a cluster of your own, with cert-manager and without xmppgrid")
	repository  = flag.String("repository", "localhost/xmppgrid", "the image's repository")
	tag         = flag.String("tag", "first", "the tag to install")
	nextTag     = flag.String("next-tag", "next", "the tag to upgrade to")
	serviceType = flag.String("service-type", "ClusterIP", "LoadBalancer, if this machine cannot reach cluster IPs")
	postgresURI = flag.String("postgres-uri", "", "an empty database that the pods of your own cluster can reach")

	shared *cluster.Cluster
)

func TestMain(m *testing.M) {
	flag.Parse()
	code, err := 1, errors.New("run make e2e, or give -cluster")
	if *nodeImages != "" {
		shared, err = startNode(context.Background(), *nodeImages)
	} else if *kubeconfig != "" {
		shared, err = cluster.Connect(context.Background(), *kubeconfig)
	}
	if err == nil {
		code = m.Run()
	}
	// The node needs no stopping: its processes and files end with its namespaces.
	if code != 0 && *nodeImages != "" && shared != nil {
		printNodeLogs(shared)
	}
	if err != nil {
		fmt.Println(err)
	}
	os.Exit(code)
}

// createNamespace fails if it exists, so that no test touches what it did not make.
func createNamespace(t *testing.T, name string) {
	t.Helper()
	Must(t, shared.Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{
		Name: name, Labels: map[string]string{"pod-security.kubernetes.io/enforce": "restricted"},
	}}))
	t.Cleanup(func() {
		if t.Failed() {
			state, _ := shared.Kubectl(context.Background(), "", "-n", name, "get", "pods,pvc,xmppgrid,events")
			logs, _ := shared.Kubectl(context.Background(), "", "-n", name, "logs", "--prefix", "--tail=20", "-l", "app.kubernetes.io/name")
			t.Logf("Namespace %s:\n%s%s", name, state, logs)
		}
		if _, err := shared.Kubectl(context.Background(), "", "delete", "namespace", name, "--ignore-not-found", "--timeout=2m"); err != nil {
			t.Error(err)
		}
	})
}

// release installs or upgrades the chart, and waits for the operator.
func release(t *testing.T, tag string, more ...string) {
	t.Helper()
	_, err := shared.Helm(t.Context(), append([]string{
		"upgrade", "--install", "xmppgrid", "charts/xmppgrid", "--wait", "--timeout=3m",
		"--set-string", "image.repository=" + *repository + ",image.tag=" + tag,
	}, more...)...)
	Must(t, err)
}

func TestARelease(t *testing.T) {
	createNamespace(t, cluster.OperatorNamespace)
	t.Cleanup(func() {
		if _, err := shared.Helm(context.Background(), "uninstall", "xmppgrid", "--ignore-not-found"); err != nil {
			t.Error(err)
		}
	})
	release(t, *tag)
	t.Run("on a volume", lifeOnAVolume)
	t.Run("on PostgreSQL", rollingUpdateOnPostgres)
}
