apiVersion: apps/v1
kind: Deployment
metadata:
  name: xmppgrid-operator
  namespace: xmppgrid-system
  labels:
    app.kubernetes.io/name: xmppgrid-operator
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: xmppgrid-operator
  template:
    metadata:
      labels:
        # The brokers' NetworkPolicies let this label in.
        app.kubernetes.io/name: xmppgrid-operator
    spec:
      serviceAccountName: xmppgrid-operator
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: localhost/xmppgrid:dev
          imagePullPolicy: IfNotPresent
          args: [--log-level=info]
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
          ports:
            - {name: metrics, containerPort: 8080}
            - {name: health, containerPort: 8081}
          startupProbe: {httpGet: {path: /healthz, port: health}, periodSeconds: 1, timeoutSeconds: 5, failureThreshold: 120}
          livenessProbe: {httpGet: {path: /healthz, port: health}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: health}, periodSeconds: 5, timeoutSeconds: 5}
          resources:
            requests: {cpu: 50m, memory: 128Mi}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
