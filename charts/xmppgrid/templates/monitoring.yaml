{{- $documents := list }}
{{- if .Values.monitoring.serviceMonitors }}
{{- $documents = .Files.Get "generated/monitors.yaml" | splitList "\n---\n" }}
{{- end }}
{{- if .Values.monitoring.alerts }}
{{- $documents = .Files.Get "generated/alerts.yaml" | append $documents }}
{{- end }}
{{- range $documents }}
{{- $object := fromYaml . }}
{{- $_ := set $object.metadata "namespace" $.Release.Namespace }}
{{- with $.Values.monitoring.labels }}
{{- $_ := set $object.metadata "labels" . }}
{{- end }}
---
{{ toYaml $object }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: xmppgrid-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels: {grafana_dashboard: "1"}
data:
  xmppgrid.json: {{ .Files.Get "generated/dashboard.json" | toJson }}
{{- end }}
