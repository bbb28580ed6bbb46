package gitops_test

import (
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/xmppgrid/xmppgrid/controllers/resources"
	. "github.com/xmppgrid/xmppgrid/internal/brokertest"
)

var (
	// notMetrics matches the parts of a query in which a word names no metric.
	notMetrics = regexp.MustCompile(`\{[^}]*\}|\[\w+\]|\b(\w+ )?by \([^)]*\)|\w+\(|\b(or|and|unless)\b|\b[0-9.]+\b`)
	word       = regexp.MustCompile(`\w+`)
	// selection matches a metric that is selected by a label of its own.
	selection = regexp.MustCompile(`xmppgrid_\w+\{\w+="[^$"]+"\}`)
)

func TestEveryQueryNamesAMetricThatIsServed(t *testing.T) {
	s := withSamples(t)
	broker, err := shared.BrokerAddress(t.Context(), s.name, "soc", resources.PortHealth)
	Must(t, err)
	served := "\nup 1\n" // Prometheus adds that one
	for _, address := range []string{broker, operatorMetrics} {
		response, err := http.Get("http://" + address + "/metrics")
		Must(t, err)
		body, err := io.ReadAll(response.Body)
		Must(t, err)
		Must(t, response.Body.Close())
		served += string(body)
	}

	type queries []struct{ Expr string }
	var alerts struct {
		Spec struct{ Groups []struct{ Rules queries } }
	}
	var dashboard struct{ Panels []struct{ Targets queries } }
	read(t, "config/monitoring/alerts.yaml", &alerts)
	read(t, "config/monitoring/dashboard.json", &dashboard)
	all := append(alerts.Spec.Groups[0].Rules, dashboard.Panels[0].Targets...)
	for _, panel := range dashboard.Panels[1:] {
		all = append(all, panel.Targets...)
	}
	for _, query := range all {
		names := word.FindAllString(notMetrics.ReplaceAllString(query.Expr, " "), -1)
		if len(names) == 0 {
			t.Errorf("%q names no metric", query.Expr)
		}
		for _, name := range append(names, selection.FindAllString(query.Expr, -1)...) {
			if !strings.Contains(served, "\n"+name+" ") && !strings.Contains(served, "\n"+name+"{") {
				t.Errorf("nothing serves %s, in %s", name, query.Expr)
			}
		}
	}
}
