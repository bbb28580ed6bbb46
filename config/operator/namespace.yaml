apiVersion: v1
kind: Namespace
metadata:
  name: xmppgrid-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
