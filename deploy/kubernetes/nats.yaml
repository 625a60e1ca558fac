# Three NATS servers that sync every write.
apiVersion: v1
kind: ConfigMap
metadata:
  name: syncpoint-nats
data:
  server.conf: |
    server_name: $POD_NAME
    listen: 0.0.0.0:4222
    http: 0.0.0.0:8222
    authorization { user: syncpoint, password: $NATS_PASSWORD }
    ping_interval: "5s"
    ping_max: 3
    jetstream {
      store_dir: "/data"
      # Without it, a power cut can lose a decision that agents have acted on.
      sync_interval: always
    }
    cluster {
      name: syncpoint
      listen: 0.0.0.0:6222
      advertise: $ROUTE_ADVERTISE
      authorization { user: route, password: $ROUTE_PASSWORD }
      routes: [$ROUTE_0, $ROUTE_1, $ROUTE_2]
      no_advertise: true
      ping_interval: "2s"
      ping_max: 3
    }
---
apiVersion: v1
kind: Service
metadata:
  name: syncpoint-nats
spec:
  clusterIP: None
  # The servers must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector: {app: syncpoint-nats}
  ports:
    - {name: client, port: 4222, targetPort: client}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: syncpoint-nats
spec:
  serviceName: syncpoint-nats
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: syncpoint-nats}
  template:
    metadata:
      labels: {app: syncpoint-nats}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: {app: syncpoint-nats}
      containers:
        - name: nats
          image: nats:2.15-alpine
          command: [nats-server, --config, /etc/nats/server.conf]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NATS_PASSWORD
              valueFrom: {secretKeyRef: {name: syncpoint, key: nats-password}}
            - name: ROUTE_PASSWORD
              valueFrom: {secretKeyRef: {name: syncpoint, key: route-password}}
            - {name: ROUTE_ADVERTISE, value: "$(POD_NAME).syncpoint-nats:6222"}
            - {name: ROUTE_0, value: "nats://route:$(ROUTE_PASSWORD)@syncpoint-nats-0.syncpoint-nats:6222"}
            - {name: ROUTE_1, value: "nats://route:$(ROUTE_PASSWORD)@syncpoint-nats-1.syncpoint-nats:6222"}
            - {name: ROUTE_2, value: "nats://route:$(ROUTE_PASSWORD)@syncpoint-nats-2.syncpoint-nats:6222"}
          ports:
            - {name: client, containerPort: 4222}
            - {name: route, containerPort: 6222}
            - {name: monitor, containerPort: 8222}
          # A large store takes a while to open.
          startupProbe:
            httpGet: {path: "/healthz?js-enabled-only=true", port: monitor}
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: "/healthz?js-enabled-only=true", port: monitor}
            timeoutSeconds: 5
          # A server is ready once its streams have caught up, so the next one is not stopped before.
          readinessProbe:
            httpGet: {path: /healthz, port: monitor}
            timeoutSeconds: 5
          volumeMounts:
            - {name: config, mountPath: /etc/nats}
            - {name: data, mountPath: /data}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: syncpoint-nats}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: syncpoint-nats
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: syncpoint-nats}
