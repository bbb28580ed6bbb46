apiVersion: xmppgrid.dev/v1alpha1
kind: Topic
metadata:
  name: incidents
spec:
  gridRef: {name: soc}
  title: Incident reports
  payloadType: IODEF
  labelFromPayload: true
---
apiVersion: xmppgrid.dev/v1alpha1
kind: Topic
metadata:
  name: posture
spec:
  gridRef: {name: soc}
  title: Endpoint posture
  payloadType: JSON
