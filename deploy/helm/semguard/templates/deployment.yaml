{{- include "semguard.check" . -}}
apiVersion: apps/v1
kind: Deployment
{{ include "semguard.metadata" (dict "root" .) }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int .Values.replicas }}
  {{- end }}
  # The proxies get time to find a new pod before an old one goes.
  minReadySeconds: 5
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels:
      {{- include "semguard.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "semguard.selector" . | fromYaml) (.Values.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      terminationGracePeriodSeconds: {{ add .Values.shutdown.drainSeconds .Values.shutdown.graceSeconds 5 }}
      containers:
        - name: semguard
          args:
            - serve
            - --config=/etc/semguard/semguard.yaml
            - --listen=0.0.0.0:50051
            - --health-listen=0.0.0.0:50052
            - --metrics-listen=0.0.0.0:9464
            - --workers={{ int .Values.workers }}
            - --drain-seconds={{ int .Values.shutdown.drainSeconds }}
            - --grace-seconds={{ int .Values.shutdown.graceSeconds }}
            - --log-level={{ .Values.logLevel }}
            {{- if .Values.tls.secretName }}
            - --tls-cert=/etc/semguard-tls/tls.crt
            - --tls-key=/etc/semguard-tls/tls.key
            {{- end }}
            {{- if .Values.tls.mutual }}
            - --tls-client-ca=/etc/semguard-tls/ca.crt
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: grpc-health, containerPort: 50052}
            - {name: http-metrics, containerPort: 9464}
          # Liveness, not readiness: a store that is down is no reason to restart.
          startupProbe:
            grpc: {port: 50052, service: liveness}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            grpc: {port: 50052, service: liveness}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          readinessProbe:
            grpc: {port: 50052}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 2
          {{- include "semguard.container" . | nindent 10 }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "semguard.selector" $ | nindent 14 }}
        {{- end }}
        {{- end }}
      {{- include "semguard.pod" . | nindent 6 }}
