package broker

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/xmppgrid/xmppgrid/broker/audit"
)

// metrics returns the handler of /metrics, and starts counting audited events.
// Labels come only from fixed sets of words. So their number is bounded, and the
// port, which needs no login, tells nothing of topics or platforms.
func (b *Broker) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), backlogCollector{b})
	add := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return add.NewCounterVec(prometheus.CounterOpts{Name: "xmppgrid_broker_" + name, Help: help}, labels)
	}
	gauge := func(name, help string, value func() int) {
		add.NewGaugeFunc(prometheus.GaugeOpts{Name: "xmppgrid_broker_" + name, Help: help}, func() float64 { return float64(value()) })
	}

	actions := counter("actions_total", "Audited actions that succeeded, such as publish and login.", "action")
	refusals := counter("refusals_total", "Requests and logins that were refused, by reason.", "reason")
	expired := counter("expired_events_total", "Events that passed their retention before a subscriber confirmed them.").WithLabelValues()
	// A series that starts at zero lets an alert see its first rise.
	actions.WithLabelValues("audit-gap")
	refusals.WithLabelValues("store-unavailable")
	b.audit.Observe = func(e audit.Event) {
		if e.Refused != "" {
			refusals.WithLabelValues(e.Refused).Inc()
		} else if actions.WithLabelValues(e.Action).Inc(); e.Action == "expired" {
			expired.Add(float64(e.Count))
		}
	}
	add.NewCounterFunc(prometheus.CounterOpts{Name: "xmppgrid_broker_deliveries_total", Help: "Events sent to subscribers."},
		func() float64 { return float64(b.topics.Deliveries()) })
	gauge("connections", "Sessions of platforms.", func() int { return b.sessions.Count() })
	gauge("serving", "1 while platforms are served.", func() int { return map[bool]int{true: 1}[b.Ready() == nil] })
	gauge("receivers_failing", "Receivers that do not take their events.", func() int { return len(b.tokens.Failing()) })
	gauge("peers_down", "Peers that cannot be reached.", func() (down int) {
		for _, trouble := range b.sessions.Peers() {
			down += min(1, len(trouble))
		}
		return down
	})
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 2})
}

// backlogCollector reports nothing while the store fails, in place of a false zero.
type backlogCollector struct{ *Broker }

var (
	backlogTotal = prometheus.NewDesc("xmppgrid_broker_backlog_events", "Unconfirmed events, summed over the Grid's subscriptions.", nil, nil)
	backlogWorst = prometheus.NewDesc("xmppgrid_broker_backlog_max_events", "Unconfirmed events of the subscription that is furthest behind.", nil, nil)
)

func (backlogCollector) Describe(descriptions chan<- *prometheus.Desc) {
	descriptions <- backlogTotal
	descriptions <- backlogWorst
}

func (c backlogCollector) Collect(metrics chan<- prometheus.Metric) {
	if c.Ready() != nil {
		return
	}
	worst, total, err := c.topics.Backlogs(1)
	if err != nil {
		return
	}
	var most int64
	if len(worst) > 0 {
		most = worst[0].Events
	}
	metrics <- prometheus.MustNewConstMetric(backlogTotal, prometheus.GaugeValue, float64(total))
	metrics <- prometheus.MustNewConstMetric(backlogWorst, prometheus.GaugeValue, float64(most))
}
