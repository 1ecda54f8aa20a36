{{- $name := include "regent.name" . }}
{{- $secret := .Values.existingSecret | default $name }}
{{- $ports := include "regent.ports" . | fromYaml }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "regent.metadata" . | nindent 2 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ .Values.members }}
  # No member is ready until all have met. An update still takes them one at a time.
  podManagementPolicy: Parallel
  updateStrategy: { type: RollingUpdate }
  selector:
    matchLabels:
      {{- include "regent.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "regent.selector" . | nindent 8 }}
      annotations:
        {{- $scraping := dict "prometheus.io/scrape" "true" "prometheus.io/port" (toString $ports.http) }}
        {{- $config := dict "checksum/config" (include "regent.conf" . | sha256sum) }}
        {{- mergeOverwrite $scraping .Values.podAnnotations $config | toYaml | nindent 8 }}
    spec:
      # For the handover, for the replicas to catch up, and for a last snapshot.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      enableServiceLinks: false
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      affinity:
        {{- with .Values.affinity }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "regent.selector" . | nindent 20 }}
        {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: regent
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion | toString) | quote }}
          args: [regent-server, /etc/regent/regent.conf, --requirepass, $(PASSWORD)]
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: { name: {{ quote $secret }}, key: password }
          ports:
            {{- range $name, $port := $ports }}
            - { name: {{ $name }}, containerPort: {{ $port }} }
            {{- end }}
          livenessProbe:
            httpGet: { path: /live, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /ready, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 5
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /etc/regent, readOnly: true }
            - { name: secret, mountPath: /run/regent, readOnly: true }
      volumes:
        - name: config
          configMap: { name: {{ $name }} }
        - name: secret
          secret:
            secretName: {{ quote $secret }}
            defaultMode: 288 # Octal 440.
            items: [{ key: group-secret, path: group-secret }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote .Values.storage.size }} }
