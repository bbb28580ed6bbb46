apiVersion: xmppgrid.dev/v1alpha1
kind: Grid
metadata:
  name: soc
spec:
  domain: security-grid.example
