# The operator, and one grid. Replace repoURL and image.repository with your own.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: xmppgrid
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example/platform/xmppgrid.git
    targetRevision: main
    path: charts/xmppgrid
    helm:
      valuesObject:
        image: {repository: registry.example/xmppgrid, tag: 0.1.0}
  destination: {name: in-cluster, namespace: xmppgrid-system}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true]
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: soc
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example/platform/xmppgrid.git
    targetRevision: main
    path: config/samples
  destination: {name: in-cluster, namespace: soc}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true]
    retry: {limit: 10}
