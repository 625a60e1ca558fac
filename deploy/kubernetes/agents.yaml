# Two replicas of each of two agents. Their databases are not part of these manifests.
apiVersion: v1
kind: ConfigMap
metadata:
  name: bank
data:
  agent.yaml: |
    name: ${BANK_NAME}
    postgres: ${BANK_DSN}
    operations:
      debit:
        sql: UPDATE accounts SET balance = balance - :amount WHERE id = :account AND balance >= :amount AND :amount > 0
        require_rows: 1
      credit:
        sql: UPDATE accounts SET balance = balance + :amount WHERE id = :account AND :amount > 0
        require_rows: 1
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bank-a
spec:
  replicas: 2
  selector:
    matchLabels: {app: bank-a}
  template:
    metadata:
      labels: {app: bank-a}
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
            matchLabels: {app: bank-a}
      containers:
        - name: agent
          image: syncpoint:local
          command: [agent]
          env:
            - {name: SYNCPOINT_NATS, value: "nats://syncpoint-nats-0.syncpoint-nats:4222,nats://syncpoint-nats-1.syncpoint-nats:4222,nats://syncpoint-nats-2.syncpoint-nats:4222"}
            - {name: SYNCPOINT_USER, value: syncpoint}
            - name: SYNCPOINT_PASSWORD
              valueFrom: {secretKeyRef: {name: syncpoint, key: nats-password}}
            - {name: SYNCPOINT_HTTP, value: "0.0.0.0:8080"}
            - name: SYNCPOINT_HTTP_TOKEN
              valueFrom: {secretKeyRef: {name: syncpoint, key: http-token}}
            - {name: SYNCPOINT_LOG_FORMAT, value: json}
            - {name: SYNCPOINT_CONFIG, value: /etc/syncpoint/agent.yaml}
            - {name: BANK_NAME, value: bank-a}
            - name: BANK_DSN
              valueFrom: {secretKeyRef: {name: syncpoint, key: bank-a-dsn}}
          ports:
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          volumeMounts:
            - {name: config, mountPath: /etc/syncpoint}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: bank}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: bank-a
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: bank-a}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bank-b
spec:
  replicas: 2
  selector:
    matchLabels: {app: bank-b}
  template:
    metadata:
      labels: {app: bank-b}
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
            matchLabels: {app: bank-b}
      containers:
        - name: agent
          image: syncpoint:local
          command: [agent]
          env:
            - {name: SYNCPOINT_NATS, value: "nats://syncpoint-nats-0.syncpoint-nats:4222,nats://syncpoint-nats-1.syncpoint-nats:4222,nats://syncpoint-nats-2.syncpoint-nats:4222"}
            - {name: SYNCPOINT_USER, value: syncpoint}
            - name: SYNCPOINT_PASSWORD
              valueFrom: {secretKeyRef: {name: syncpoint, key: nats-password}}
            - {name: SYNCPOINT_HTTP, value: "0.0.0.0:8080"}
            - name: SYNCPOINT_HTTP_TOKEN
              valueFrom: {secretKeyRef: {name: syncpoint, key: http-token}}
            - {name: SYNCPOINT_LOG_FORMAT, value: json}
            - {name: SYNCPOINT_CONFIG, value: /etc/syncpoint/agent.yaml}
            - {name: BANK_NAME, value: bank-b}
            - name: BANK_DSN
              valueFrom: {secretKeyRef: {name: syncpoint, key: bank-b-dsn}}
          ports:
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          volumeMounts:
            - {name: config, mountPath: /etc/syncpoint}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: bank}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: bank-b
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: bank-b}
