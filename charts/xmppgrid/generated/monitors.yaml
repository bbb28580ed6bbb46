apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: xmppgrid-operator
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: xmppgrid-operator}
  endpoints:
    - port: metrics
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: xmppgrid-brokers
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {app.kubernetes.io/managed-by: xmppgrid}
  endpoints:
    - port: metrics
      relabelings:
        - {action: replace, targetLabel: job, replacement: xmppgrid-broker}
        - {action: replace, sourceLabels: [__meta_kubernetes_namespace], targetLabel: grid_namespace}
        - {action: replace, sourceLabels: [__meta_kubernetes_service_name], regex: (.+)-broker-pods, targetLabel: grid}
