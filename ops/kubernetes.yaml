# Three nodes. docs/operations.md has the steps: this file needs the Secret `clewdb-key`, and at the
# first start the ConfigMap `clewdb-found`. The image listens on IPv4 and IPv6, so the probes and the
# Services work with either family.
apiVersion: v1
kind: Service
metadata:
  name: clewdb-nodes
spec:
  clusterIP: None
  # Nodes must find each other before they are ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: clewdb }
  ports:
    - { name: quic, port: 7433, protocol: UDP }
---
# Plain HTTP, for an Ingress or a mesh that provides TLS.
apiVersion: v1
kind: Service
metadata:
  name: clewdb
spec:
  selector: { app.kubernetes.io/name: clewdb }
  ports:
    - { name: http, port: 7433, protocol: TCP }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: clewdb
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: clewdb }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: clewdb
spec:
  serviceName: clewdb-nodes
  replicas: 3
  # After a full stop, a node needs its peers in order to serve.
  podManagementPolicy: Parallel
  minReadySeconds: 15
  selector:
    matchLabels: { app.kubernetes.io/name: clewdb }
  template:
    metadata:
      labels: { app.kubernetes.io/name: clewdb }
    spec:
      automountServiceAccountToken: false
      # They would add variables that start with CLEWDB_.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: clewdb }
      containers:
        - name: clewdb
          image: clewdb:0.2.0-dev
          # Only the pod that `clewdb-found` names goes without seeds. Once that is deleted, a pod
          # that has lost its volume cannot found a second cluster.
          command:
            - sh
            - -ec
            - |
              if [ "$CLEWDB_NAME" = "${FOUNDER:-}" ]; then unset CLEWDB_SEED; fi
              exec clewdb serve
          env:
            - name: CLEWDB_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - name: FOUNDER
              valueFrom: { configMapKeyRef: { name: clewdb-found, key: pod, optional: true } }
            - name: CLEWDB_ADVERTISE
              value: $(CLEWDB_NAME).clewdb-nodes.$(NAMESPACE).svc:7433
            - name: CLEWDB_SEED
              value: clewdb-0.clewdb-nodes:7433,clewdb-1.clewdb-nodes:7433,clewdb-2.clewdb-nodes:7433
            - { name: CLEWDB_CLUSTER_KEY, value: /var/lib/clewdb-key/cluster.key }
            - { name: CLEWDB_HTTP_BEHIND_PROXY, value: "true" }
            - { name: CLEWDB_LOG_FORMAT, value: json }
          ports:
            - { name: quic, containerPort: 7433, protocol: UDP }
            - { name: http, containerPort: 7433, protocol: TCP }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/clewdb }
            - { name: key, mountPath: /var/lib/clewdb-key, readOnly: true }
      volumes:
        - name: key
          secret: { secretName: clewdb-key, defaultMode: 288 } # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
