package operator_test

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"syscall"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

func TestAStandbyOperatorTakesOverAndReportsThePolicyLag(t *testing.T) {
	s, leader, address := working(t), shared.Operator, process.FreeAddress()
	defer leader.Stop()
	Must(t, shared.StartOperator("--metrics-address="+address))
	shows := func(pattern string) {
		t.Helper()
		Eventually(t, func() error {
			response, err := http.Get("http://" + address + "/metrics")
			if err != nil {
				return err
			}
			defer response.Body.Close()
			text, err := io.ReadAll(response.Body)
			if err == nil && !regexp.MustCompile("(?m)^"+pattern+"$").Match(text) {
				err = fmt.Errorf("no metric matches %s", pattern)
			}
			return err
		})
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
