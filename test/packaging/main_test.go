//go:build e2e

// Package packaging_test checks the chart, the kustomize base and the alerts with
// the real tools, against an API server that runs no pods.
package packaging_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
)

const (
	chart = "charts/xmppgrid"
	image = "--set=image.repository=localhost/xmppgrid,image.tag=dev"
)

var shared *cluster.Cluster

func TestMain(m *testing.M) {
	var err error
	code := 1
	if shared, err = cluster.StartControlPlane(context.Background(), func(*envtest.APIServer) {}); err == nil {
		code = m.Run()
	}
	if err = errors.Join(err, shared.Stop()); err != nil {
		fmt.Println(err)
		code = 1
	}
	os.Exit(code)
}

func helm(t *testing.T, args ...string) string {
	t.Helper()
	output, err := shared.Helm(t.Context(), args...)
	Must(t, err)
	return output
}

func kubectl(t *testing.T, args ...string) string {
	t.Helper()
	output, err := shared.Kubectl(t.Context(), "", args...)
	Must(t, err)
	return output
}

// parse returns the objects of a manifest by "Kind name".
func parse(t *testing.T, manifest string) map[string]*unstructured.Unstructured {
	t.Helper()
	objects := map[string]*unstructured.Unstructured{}
	for decoder := yaml.NewYAMLToJSONDecoder(strings.NewReader(manifest)); ; {
		object := new(unstructured.Unstructured)
		err := decoder.Decode(&object.Object)
		if errors.Is(err, io.EOF) {
			return objects
		}
		if Must(t, err); object.Object != nil {
			objects[object.GetKind()+" "+object.GetName()] = object
		}
	}
}
