//go:build e2e

package packaging_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
	"github.com/xmppgrid/xmppgrid/test/process"
)

// promtool runs in a folder with testdata, and with rules in the file rules.json.
func promtool(t *testing.T, rules any, args ...string) {
	t.Helper()
	cmd := exec.Command("promtool", args...)
	cmd.Dir = t.TempDir()
	content, err := json.Marshal(rules)
	Must(t, err)
	Must(t, os.WriteFile(filepath.Join(cmd.Dir, "rules.json"), content, 0o600))
	Must(t, os.CopyFS(cmd.Dir, os.DirFS("testdata")))
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("promtool: %v: %s", err, output)
	}
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	rules := parse(t, helm(t, "template", chart, image, "--set=monitoring.alerts=true"))["PrometheusRule xmppgrid"].Object["spec"]
	promtool(t, rules, "check", "rules", "rules.json")
	promtool(t, rules, "test", "rules", "alerts.yaml")
}

func TestTheDashboardsQueriesParse(t *testing.T) {
	content, err := os.ReadFile(filepath.Join(process.Root(), "config/monitoring/dashboard.json"))
	Must(t, err)
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	Must(t, json.Unmarshal(content, &dashboard))
	var rules []any
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules = append(rules, map[string]any{"record": "query", "expr": target.Expr})
		}
	}
	Equal(t, len(rules) > 0, true)
	promtool(t, map[string]any{"groups": []any{map[string]any{"name": "dashboard", "rules": rules}}}, "check", "rules", "--lint=none", "rules.json")
}
