{{- if not .Values.existingConfigMap }}
apiVersion: v1
kind: ConfigMap
{{ include "semguard.metadata" (dict "root" .) }}
data:
  {{- merge (dict "semguard.yaml" (include "semguard.config" .)) (.Values.files | default dict) | toYaml | nindent 2 }}
{{- end }}
