apiVersion: xmppgrid.dev/v1alpha1
kind: Clearance
metadata:
  name: incident-response
spec:
  gridRef: {name: soc}
  platforms: [siem, soar]
  upTo: "TLP:AMBER"
