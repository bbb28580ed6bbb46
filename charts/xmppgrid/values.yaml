# The image runs the operator, and the brokers of every Grid that names no other.
image:
  # Required: where you pushed the result of `make image`.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""
  # A digest takes the place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
# For the operator. Brokers use their Grid's spec.pod.imagePullSecrets.
imagePullSecrets: []

# One replica leads, and the others stand by.
replicas: 1
logLevel: info

# The only namespaces in which the operator acts and has rights. They must exist. Empty is all.
watchNamespaces: []

crds:
  # The CRDs are upgraded with the release, and kept when it is uninstalled.
  install: true

resources:
  requests: {cpu: 50m, memory: 128Mi}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
podAnnotations: {}

monitoring:
  # These two need the Prometheus Operator's CRDs.
  serviceMonitors: false
  alerts: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # Labels by which your Prometheus selects monitors and rules.
  labels: {}
