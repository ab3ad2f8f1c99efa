# A pod's name is its node id, and names its key in the Secret kiss-keys.
apiVersion: v1
kind: Service
metadata:
  name: kiss-agent
spec:
  clusterIP: None
  selector: {app: kiss-agent}
  ports:
    - {name: metrics, port: 9100}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: kiss-agent
spec:
  serviceName: kiss-agent
  replicas: 3
  podManagementPolicy: Parallel  # a node is not ready until the channel has all it waits for
  selector:
    matchLabels: {app: kiss-agent}
  template:
    metadata:
      labels: {app: kiss-agent}
    spec:
      # A service called kiss-... would set KISS_* variables, which are read as settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: kiss-mac:0.2.0
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          args:
            - agent
            - --preset=robust
            - --id=$(POD_NAME)
            - --connect=tcp://kiss-emulator:5555
            - --key=/etc/kiss/node.key_secret
            - --server-key=/etc/kiss/emulator.key
            - --metrics=0.0.0.0:9100
            - --public-metrics
            - --state-dir=/var/lib/kiss
          ports:
            - {name: metrics, containerPort: 9100}
          # No CPU limit: a throttled node misses slots.
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/kiss}
            - {name: scratch, mountPath: /tmp}
            # Its own secret key, and no other.
            - name: keys
              mountPath: /etc/kiss/node.key_secret
              subPathExpr: $(POD_NAME).key_secret
              readOnly: true
            - name: keys
              mountPath: /etc/kiss/emulator.key
              subPath: emulator.key
              readOnly: true
      volumes:
        - {name: scratch, emptyDir: {}}
        - {name: keys, secret: {secretName: kiss-keys, defaultMode: 0440}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
