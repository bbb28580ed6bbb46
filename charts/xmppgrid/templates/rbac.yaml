apiVersion: v1
kind: ServiceAccount
metadata:
  name: xmppgrid-operator
  namespace: {{ .Release.Namespace | quote }}
{{ .Files.Get "generated/role.yaml" | replace "xmppgrid-system" (quote .Release.Namespace) }}
---
{{ .Files.Get "generated/people.yaml" }}
---
{{ include "xmppgrid.binding" (list . "Role" "xmppgrid-operator-self" .Release.Namespace) }}
{{- range .Values.watchNamespaces | default (list "") }}
---
{{ include "xmppgrid.binding" (list $ "ClusterRole" "xmppgrid-operator" .) }}
{{- end }}
{{- if .Values.watchNamespaces }}
---
# A namespace's labels say whether it accepts credentials. Deleting one takes its
# RoleBinding along, and the finalizers in it still have to be removed.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: xmppgrid-operator-namespaces
rules:
  - {apiGroups: [""], resources: [namespaces], verbs: [get, list, watch]}
  - {apiGroups: [xmppgrid.dev], resources: [grids, topics, platformgrants, clearances], verbs: [patch]}
---
{{ include "xmppgrid.binding" (list . "ClusterRole" "xmppgrid-operator-namespaces" "") }}
{{- end }}
