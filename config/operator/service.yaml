apiVersion: v1
kind: Service
metadata:
  name: xmppgrid-operator
  namespace: xmppgrid-system
  labels:
    app.kubernetes.io/name: xmppgrid-operator
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: xmppgrid-operator
  ports:
    - {name: metrics, port: 8080, targetPort: metrics}
