package operator_test

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"syscall"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/cluster"
	"github.com/xmppgrid/xmppgrid/test/process"
)

func awaitPage(t *testing.T, url, line string) {
	t.Helper()
	Eventually(t, func() error {
		response, err := http.Get(url)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		if err == nil && !regexp.MustCompile("(?m)^"+line+"$").Match(text) {
			err = fmt.Errorf("no line matches %s", line)
		}
		return err
	})
}

func TestAnOperatorThatCannotReadTheClusterSaysSo(t *testing.T) {
	c, err := cluster.StartWithoutCertManager(t.Context())
	t.Cleanup(func() { Must(t, c.Stop()) })
	Must(t, err)
	s, health, metrics := &space{T: t, cluster: c, name: cluster.OperatorNamespace}, process.FreeAddress(), process.FreeAddress()
	s.kubectl("delete", "clusterrolebinding", "xmppgrid-operator")
	Must(t, c.StartOperator("--health-address="+health, "--metrics-address="+metrics))
	awaitPage(t, "http://"+metrics+"/metrics", "xmppgrid_operator_watch_errors_total [1-9].*")
	awaitPage(t, "http://"+health+"/readyz", ".*check failed")
	s.kubectl("apply", "-f", "config/rbac/operator.yaml")
	awaitPage(t, "http://"+health+"/readyz", "ok")
}

func TestAStandbyOperatorTakesOverAndReportsThePolicyLag(t *testing.T) {
	s, leader, address := working(t), shared.Operator, process.FreeAddress()
	defer leader.Stop()
	Must(t, shared.StartOperator("--metrics-address="+address))
	shows := func(pattern string) {
		t.Helper()
		awaitPage(t, "http://"+address+"/metrics", pattern)
	}
	shows(`leader_election_master_status\{.*\} 0`)
	leader.Stop()
	lag := `xmppgrid_operator_policy_lag_seconds\{grid="soc",grid_namespace="` + s.name + `"\} `
	shows(lag + "0")

	s.broker().Signal(syscall.SIGSTOP)
	s.apply(theConsumer + ", revoked: true")
	shows(lag + `[1-9].*`)
	s.broker().Signal(syscall.SIGCONT)
	s.await("PlatformGrant consumer", "Revoked")
	shows(lag + "0")
}
