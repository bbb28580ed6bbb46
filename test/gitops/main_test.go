// Package gitops_test checks what the tools around a grid rely on: health, drift,
// metrics and gridctl.
package gitops_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
	"github.com/xmppgrid/xmppgrid/test/process"
)

const samples = "config/samples"

var (
	shared          *cluster.Cluster
	operatorMetrics = process.FreeAddress()
)

func startOperator() error {
	return shared.StartOperator("--leader-elect=false", "--metrics-address="+operatorMetrics)
}

func TestMain(m *testing.M) {
	var err error
	if shared, err = cluster.StartWithoutCertManager(context.Background()); err == nil {
		err = errors.Join(shared.InstallCertManager(context.Background()), startOperator())
	}
	code := 1
	if err == nil {
		code = m.Run()
	}
	if err = errors.Join(err, shared.Stop()); err != nil {
		fmt.Println(err)
		code = 1
	}
	os.Exit(code)
}

// space is a test's namespace.
type space struct {
	*testing.T
	name string
}

func newSpace(t *testing.T) space {
	s := space{t, strings.ToLower(t.Name()[:min(63, len(t.Name()))])}
	s.kubectl("create", "namespace", s.name)
	t.Cleanup(func() { _, _ = shared.Kubectl(context.Background(), "", "delete", "namespace", s.name, "--wait=false") })
	return s
}

func withSamples(t *testing.T) space {
	s := newSpace(t)
	s.kubectl("apply", "-f", samples)
	s.awaitReady()
	return s
}

func (s space) awaitReady() {
	s.Helper()
	s.kubectl("wait", "--for=condition=Ready", "--timeout=2m", "-f", samples)
}

func (s space) kubectl(args ...string) string {
	s.Helper()
	output, err := shared.Kubectl(s.Context(), "", append([]string{"-n", s.name}, args...)...)
	Must(s, err)
	return output
}

// objects returns those of all four kinds.
func (s space) objects() []unstructured.Unstructured {
	s.Helper()
	var list unstructured.UnstructuredList
	Must(s, list.UnmarshalJSON([]byte(s.kubectl("get", "xmppgrid", "-o", "json"))))
	return list.Items
}
