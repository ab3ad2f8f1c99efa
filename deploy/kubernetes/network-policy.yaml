# Nodes reach the emulator's slot port and no other port of either daemon. Metrics are open to
# the namespace called monitoring.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kiss
spec:
  podSelector:
    matchExpressions:
      - {key: app, operator: In, values: [kiss-emulator, kiss-agent]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: kiss-agent}
      ports:
        - {port: 5555}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: 9100}
