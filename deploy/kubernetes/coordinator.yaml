# An owner and a standby, each with a volume for its index.
apiVersion: v1
kind: Service
metadata:
  name: syncpoint
spec:
  selector: {app: syncpoint-coordinator}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: syncpoint-coordinator
spec:
  serviceName: syncpoint
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: syncpoint-coordinator}
  template:
    metadata:
      labels: {app: syncpoint-coordinator}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: syncpoint-coordinator}
      containers:
        - name: coordinator
          image: syncpoint:local
          command: [coord, serve]
          env:
            - {name: SYNCPOINT_NATS, value: "nats://syncpoint-nats-0.syncpoint-nats:4222,nats://syncpoint-nats-1.syncpoint-nats:4222,nats://syncpoint-nats-2.syncpoint-nats:4222"}
            - {name: SYNCPOINT_USER, value: syncpoint}
            - name: SYNCPOINT_PASSWORD
              valueFrom: {secretKeyRef: {name: syncpoint, key: nats-password}}
            - {name: SYNCPOINT_HTTP, value: "0.0.0.0:8080"}
            - name: SYNCPOINT_HTTP_TOKEN
              valueFrom: {secretKeyRef: {name: syncpoint, key: http-token}}
            - {name: SYNCPOINT_LOG_FORMAT, value: json}
            - name: SYNCPOINT_HTTP_OPERATOR_TOKEN
              valueFrom: {secretKeyRef: {name: syncpoint, key: operator-token}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - {name: SYNCPOINT_HTTP_HOST, value: "syncpoint,syncpoint.$(POD_NAMESPACE),syncpoint.$(POD_NAMESPACE).svc,syncpoint.$(POD_NAMESPACE).svc.cluster.local"}
            - {name: SYNCPOINT_NATS_MONITOR, value: "http://syncpoint-nats-0.syncpoint-nats:8222,http://syncpoint-nats-1.syncpoint-nats:8222,http://syncpoint-nats-2.syncpoint-nats:8222"}
            - {name: SYNCPOINT_REPLICAS, value: "3"}
            - {name: SYNCPOINT_DATA, value: /data}
          ports:
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          volumeMounts:
            - {name: data, mountPath: /data}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: syncpoint-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: syncpoint-coordinator}
