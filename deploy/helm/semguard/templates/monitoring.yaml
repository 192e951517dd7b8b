{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "semguard.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) }}
spec:
  selector:
    matchLabels:
      {{- include "semguard.selector" . | nindent 6 }}
  endpoints:
    - {port: http-metrics, path: /metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
{{- $ours := printf "namespace=%q, job=%q" .Release.Namespace (include "semguard.name" .) }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "semguard.metadata" (dict "root" . "labels" .Values.prometheusRule.labels) }}
spec:
  {{- .Files.Get "files/alerts.yaml" | replace "job=\"semguard\"" $ours | fromYaml | toYaml | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{- $name := printf "%s-dashboard" (include "semguard.name" .) }}
{{ include "semguard.metadata" (dict "root" . "name" $name "labels" .Values.dashboard.labels) }}
data:
  semguard.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
