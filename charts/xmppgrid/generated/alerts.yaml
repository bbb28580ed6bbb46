apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: xmppgrid
spec:
  groups:
    - name: xmppgrid
      rules:
        - alert: XMPPGridOperatorDown
          expr: absent(up{job="xmppgrid-operator"} == 1)
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "No operator is running, so no revocation can take effect."
        - alert: XMPPGridOperatorBlind
          expr: sum(increase(xmppgrid_operator_watch_errors_total[2m])) > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "The operator cannot read the cluster's resources, so a revocation may go unseen. Its log says why."
        - alert: XMPPGridPolicyNotEnforced
          expr: max by (grid_namespace, grid) (xmppgrid_operator_policy_lag_seconds) > 60
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: "The brokers of {{ $labels.grid_namespace }}/{{ $labels.grid }} have not confirmed its policy. A revocation may be waiting."
        - alert: XMPPGridNotServing
          expr: max by (grid_namespace, grid) (xmppgrid_broker_serving or up{job="xmppgrid-broker"} * 0) == 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "No broker of {{ $labels.grid_namespace }}/{{ $labels.grid }} serves platforms."
        - alert: XMPPGridStoreFailing
          expr: sum by (grid_namespace, grid) (increase(xmppgrid_broker_refusals_total{reason="store-unavailable"}[5m])) > 0
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.grid_namespace }}/{{ $labels.grid }} refuses requests because its volume or database fails."
        - alert: XMPPGridEventsExpired
          expr: sum by (grid_namespace, grid) (increase(xmppgrid_broker_expired_events_total[15m])) > 0
          labels: {severity: warning}
          annotations:
            summary: "Events in {{ $labels.grid_namespace }}/{{ $labels.grid }} passed their retention before a subscriber took them."
        - alert: XMPPGridAuditGap
          expr: sum by (grid_namespace, grid) (increase(xmppgrid_broker_actions_total{action="audit-gap"}[15m])) > 0
          labels: {severity: warning}
          annotations:
            summary: "The audit log of {{ $labels.grid_namespace }}/{{ $labels.grid }} has dropped lines."
        - alert: XMPPGridSubscriberBehind
          expr: max by (grid_namespace, grid) (xmppgrid_broker_backlog_max_events) > 10000
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "A subscriber of {{ $labels.grid_namespace }}/{{ $labels.grid }} is far behind. gridctl status names it."
        - alert: XMPPGridReceiverFailing
          expr: max by (grid_namespace, grid) (xmppgrid_broker_receivers_failing) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "A receiver of {{ $labels.grid_namespace }}/{{ $labels.grid }} does not take its events. Its PlatformGrant says why."
        - alert: XMPPGridPeerDown
          expr: max by (grid_namespace, grid) (xmppgrid_broker_peers_down) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.grid_namespace }}/{{ $labels.grid }} cannot reach a peer. Its status says why."
