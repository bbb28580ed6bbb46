apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - bases/xmppgrid.dev_clearances.yaml
  - bases/xmppgrid.dev_grids.yaml
  - bases/xmppgrid.dev_platformgrants.yaml
  - bases/xmppgrid.dev_topics.yaml
