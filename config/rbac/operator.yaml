apiVersion: v1
kind: ServiceAccount
metadata:
  name: xmppgrid-operator
  namespace: xmppgrid-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: xmppgrid-operator
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: xmppgrid-operator}
subjects:
  - {kind: ServiceAccount, name: xmppgrid-operator, namespace: xmppgrid-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: xmppgrid-operator-self
  namespace: xmppgrid-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: xmppgrid-operator-self}
subjects:
  - {kind: ServiceAccount, name: xmppgrid-operator, namespace: xmppgrid-system}
