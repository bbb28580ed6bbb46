{{- define "xmppgrid.image" -}}
{{- required "set image.repository to where you pushed the result of `make image`" .Values.image.repository -}}
{{- if .Values.image.digest }}@{{ .Values.image.digest }}{{ else }}:{{ .Values.image.tag | default .Chart.AppVersion }}{{ end -}}
{{- end }}

{{/* Binds a role to the operator. Takes the root, the role's kind and name, and a namespace or "". */}}
{{- define "xmppgrid.binding" -}}
{{- $namespace := index . 3 -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if $namespace }}RoleBinding{{ else }}ClusterRoleBinding{{ end }}
metadata:
  name: {{ index . 2 }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ index . 1 }}, name: {{ index . 2 }}}
subjects:
  - {kind: ServiceAccount, name: xmppgrid-operator, namespace: {{ (first .).Release.Namespace | quote }}}
{{- end }}
