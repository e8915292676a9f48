# Workers only: bring your own Kafka and Redis. First:
#   kubectl create configmap skyledger --from-file=sensors.toml
#   kubectl create secret generic skyledger --from-literal=SKYLEDGER_BROKER=... \
#     --from-literal=SKYLEDGER_REDIS=... --from-literal=SKYLEDGER_HTTP_TOKEN=...
apiVersion: apps/v1
kind: Deployment
metadata: {name: skyledger}
spec:
  replicas: 2
  selector: {matchLabels: {app: skyledger}}
  template:
    metadata: {labels: {app: skyledger}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      terminationGracePeriodSeconds: 15
      containers:
        - name: worker
          image: skyledger:0.1.0
          envFrom: [{secretRef: {name: skyledger}}]
          env:
            - {name: SKYLEDGER_SENSORS, value: /etc/skyledger/sensors.toml}
            - {name: SKYLEDGER_HTTP, value: "0.0.0.0:8470"}
          ports: [{name: http, containerPort: 8470}]
          volumeMounts: [{name: sensors, mountPath: /etc/skyledger, readOnly: true}]
          # The largest image takes 64 million pixels times 50 bytes. If you lower this, lower images.max_megapixels.
          resources: {requests: {cpu: "1", memory: 5Gi}, limits: {memory: 5Gi}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 5, failureThreshold: 36}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
      volumes: [{name: sensors, configMap: {name: skyledger}}]
---
apiVersion: v1
kind: Service
metadata: {name: skyledger}
spec:
  selector: {app: skyledger}
  ports: [{name: http, port: 8470}]
