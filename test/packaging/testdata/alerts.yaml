rule_files: [rules.json]
tests:
  - name: all is well
    interval: 1m
    input_series:
      - {series: 'up{job="xmppgrid-operator"}', values: 1x30}
      - {series: 'up{job="xmppgrid-broker", grid_namespace="n", grid="g"}', values: 1x30}
      - {series: 'xmppgrid_operator_policy_lag_seconds{grid_namespace="n", grid="g"}', values: 0x30}
      - {series: xmppgrid_operator_watch_errors_total, values: 3x30}
      - {series: 'xmppgrid_broker_serving{grid_namespace="n", grid="g"}', values: 1x30}
      - {series: 'xmppgrid_broker_refusals_total{grid_namespace="n", grid="g", reason="store-unavailable"}', values: 3x30}
      - {series: 'xmppgrid_broker_expired_events_total{grid_namespace="n", grid="g"}', values: 3x30}
      - {series: 'xmppgrid_broker_actions_total{grid_namespace="n", grid="g", action="audit-gap"}', values: 3x30}
      - {series: 'xmppgrid_broker_backlog_max_events{grid_namespace="n", grid="g"}', values: 50x30}
      - {series: 'xmppgrid_broker_receivers_failing{grid_namespace="n", grid="g"}', values: 0x30}
      - {series: 'xmppgrid_broker_peers_down{grid_namespace="n", grid="g"}', values: 0x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: []
  - name: everything fails
    interval: 1m
    input_series:
      - {series: 'up{job="xmppgrid-operator"}', values: 0x30}
      - {series: 'up{job="xmppgrid-broker", grid_namespace="n", grid="g"}', values: 1x30}
      - {series: 'xmppgrid_operator_policy_lag_seconds{grid_namespace="n", grid="g"}', values: 0+60x30}
      - {series: xmppgrid_operator_watch_errors_total, values: 0+1x30}
      - {series: 'xmppgrid_broker_serving{grid_namespace="n", grid="g"}', values: 0x30}
      - {series: 'xmppgrid_broker_refusals_total{grid_namespace="n", grid="g", reason="store-unavailable"}', values: 0+1x30}
      - {series: 'xmppgrid_broker_expired_events_total{grid_namespace="n", grid="g"}', values: 0+1x30}
      - {series: 'xmppgrid_broker_actions_total{grid_namespace="n", grid="g", action="audit-gap"}', values: 0+1x30}
      - {series: 'xmppgrid_broker_backlog_max_events{grid_namespace="n", grid="g"}', values: 20000x30}
      - {series: 'xmppgrid_broker_receivers_failing{grid_namespace="n", grid="g"}', values: 1x30}
      - {series: 'xmppgrid_broker_peers_down{grid_namespace="n", grid="g"}', values: 1x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="XMPPGridOperatorDown"}', value: 1}
          - {labels: '{alertname="XMPPGridOperatorBlind"}', value: 1}
          - {labels: '{alertname="XMPPGridPolicyNotEnforced"}', value: 1}
          - {labels: '{alertname="XMPPGridNotServing"}', value: 1}
          - {labels: '{alertname="XMPPGridStoreFailing"}', value: 1}
          - {labels: '{alertname="XMPPGridEventsExpired"}', value: 1}
          - {labels: '{alertname="XMPPGridAuditGap"}', value: 1}
          - {labels: '{alertname="XMPPGridSubscriberBehind"}', value: 1}
          - {labels: '{alertname="XMPPGridReceiverFailing"}', value: 1}
          - {labels: '{alertname="XMPPGridPeerDown"}', value: 1}
  - name: the broker cannot be scraped
    interval: 1m
    input_series:
      - {series: 'up{job="xmppgrid-operator"}', values: 1x30}
      - {series: 'up{job="xmppgrid-broker", grid_namespace="n", grid="g"}', values: 0x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="XMPPGridNotServing"}', value: 1}
