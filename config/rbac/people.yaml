# Roles for people. Bind them with a RoleBinding in a Grid's namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: xmppgrid-viewer
rules:
  - {apiGroups: [xmppgrid.dev], resources: [grids, topics, platformgrants, clearances], verbs: [get, list, watch]}
  - {apiGroups: ["", events.k8s.io], resources: [events], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: xmppgrid-grid-admin
rules:
  - {apiGroups: [xmppgrid.dev], resources: [grids, topics, platformgrants, clearances], verbs: [get, list, watch]}
  - {apiGroups: [xmppgrid.dev], resources: [grids, topics], verbs: [create, update, patch, delete]}
  - {apiGroups: ["", events.k8s.io], resources: [events], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [pods], verbs: [get, list]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  - {apiGroups: [""], resources: [pods/portforward], verbs: [get, create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: xmppgrid-security-admin
rules:
  - {apiGroups: [xmppgrid.dev], resources: [grids, topics, platformgrants, clearances], verbs: [get, list, watch]}
  - {apiGroups: [xmppgrid.dev], resources: [platformgrants, clearances], verbs: [create, update, patch, delete]}
  - {apiGroups: ["", events.k8s.io], resources: [events], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [pods], verbs: [get, list]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  - {apiGroups: [""], resources: [pods/portforward], verbs: [get, create]}
