apiVersion: xmppgrid.dev/v1alpha1
kind: PlatformGrant
metadata:
  name: siem
spec:
  gridRef: {name: soc}
  publish: [incidents]
  subscribe: [posture]
---
apiVersion: xmppgrid.dev/v1alpha1
kind: PlatformGrant
metadata:
  name: soar
spec:
  gridRef: {name: soc}
  subscribe: [incidents]
---
apiVersion: xmppgrid.dev/v1alpha1
kind: PlatformGrant
metadata:
  name: dashboard
spec:
  gridRef: {name: soc}
  subscribe: ["*"]
  readOnly: true
---
apiVersion: xmppgrid.dev/v1alpha1
kind: PlatformGrant
metadata:
  name: scanner
spec:
  gridRef: {name: soc}
  publish: [posture]
