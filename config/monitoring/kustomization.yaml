apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - monitors.yaml
  - alerts.yaml
namespace: xmppgrid-system
configMapGenerator:
  - name: xmppgrid-dashboard
    files: [xmppgrid.json=dashboard.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}
