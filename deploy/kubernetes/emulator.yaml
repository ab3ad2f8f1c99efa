# Needs the Secret kiss-keys and the ConfigMap kiss-nodes: see docs/deployment.md.
apiVersion: v1
kind: Service
metadata:
  name: kiss-emulator
spec:
  selector: {app: kiss-emulator}
  ports:
    - {name: slots, port: 5555}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: kiss-emulator
spec:
  serviceName: kiss-emulator
  replicas: 1  # a second would be another channel
  selector:
    matchLabels: {app: kiss-emulator}
  template:
    metadata:
      labels: {app: kiss-emulator}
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
        - name: emulator
          image: kiss-mac:0.2.0
          args:
            - emulator
            - --bind=tcp://0.0.0.0:5555
            - --slot-ms=10
            - --key=/etc/kiss/emulator.key_secret
            - --allow=/etc/kiss/nodes
            - --operator=ipc:///tmp/operator
            - --metrics=0.0.0.0:9100
            - --public-metrics
            - --runs=/var/lib/kiss/runs
            - --keep-size=10GB  # keep this below the size of the volume
          ports:
            - {name: slots, containerPort: 5555}
            - {name: metrics, containerPort: 9100}
          # No CPU limit: throttling would stop the slot clock for tens of milliseconds.
          resources:
            requests: {cpu: 250m, memory: 256Mi}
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
            - {name: nodes, mountPath: /etc/kiss/nodes, readOnly: true}
            - name: keys
              mountPath: /etc/kiss/emulator.key_secret
              subPath: emulator.key_secret
              readOnly: true
      volumes:
        - {name: scratch, emptyDir: {}}
        - {name: nodes, configMap: {name: kiss-nodes}}
        - {name: keys, secret: {secretName: kiss-keys, defaultMode: 0440}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
