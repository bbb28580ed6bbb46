apiVersion: xmppgrid.dev/v1alpha1
kind: Topic
metadata: {name: signals}
spec:
  gridRef: {name: soc}
  payloadType: SET
---
apiVersion: xmppgrid.dev/v1alpha1
kind: PlatformGrant
metadata: {name: idp}
spec:
  gridRef: {name: soc}
  publish: [signals]
  transmitter:
    issuer: https://idp.corp.example
