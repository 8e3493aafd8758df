apiVersion: apps/v1
kind: Deployment
metadata:
  name: jwksd
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: jwksd }
  template:
    metadata:
      labels: { app.kubernetes.io/name: jwksd }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8081" }
    spec:
      automountServiceAccountToken: false
      # A Service called "iam" would otherwise put IAM_PORT and more into the environment.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: jwksd }
      containers:
        - name: jwksd
          image: jwksd
          envFrom:
            - configMapRef: { name: jwksd }
            # You make this after a revocation. It is kept apart, so that going back to older manifests does not undo it.
            - configMapRef: { name: jwksd-revoked, optional: true }
          env:
            - { name: IAM_ADMIN_LISTEN, value: ":8081" }
            - { name: IAM_POLICY_LOCATION, value: /etc/jwksd/policy.toml }
            # jwksd keeps its callers below the limit in "resources". It may be as low as 64Mi. If you remove it, remove this too.
            - name: IAM_MEMORY_LIMIT
              valueFrom:
                resourceFieldRef: { resource: limits.memory }
            - name: IAM_API_TOKEN
              valueFrom:
                secretKeyRef: { name: jwksd-api-token, key: token, optional: true }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 8081 }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
          lifecycle:
            # Lets the pod leave the endpoints before jwksd's own five seconds begin.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 100m, memory: 32Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # A directory, with no subPath, so that changes arrive.
            - { name: keystore, mountPath: /var/lib/jwksd, readOnly: true }
            - { name: policy, mountPath: /etc/jwksd, readOnly: true }
      volumes:
        - name: policy
          configMap: { name: jwksd-policy }
        - name: keystore
          # 288 is mode 0440.
          secret: { secretName: jwksd-keystore, defaultMode: 288 }
---
apiVersion: v1
kind: Service
metadata:
  name: jwksd
spec:
  selector: { app.kubernetes.io/name: jwksd }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: jwksd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: jwksd }
---
# The admin port has no authentication, so only the monitoring namespace may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: jwksd
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: jwksd }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 8080 }]
    - ports: [{ port: 8081 }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
