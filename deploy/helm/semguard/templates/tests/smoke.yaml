{{- $labels := merge (dict "app.kubernetes.io/component" "test") (.Values.podLabels | default dict) -}}
apiVersion: v1
kind: Pod
{{ include "semguard.metadata" (dict "root" . "name" (printf "%s-test" (include "semguard.name" .)) "labels" $labels) }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  containers:
    - name: test
      command: [python, -m, semguard.extproc.smoke]
      args:
        - --config=/etc/semguard/semguard.yaml
        - --guard={{ include "semguard.qualifiedName" . }}.svc:50051
        {{- range $flag, $text := .Values.test }}
        {{- /* The kubelet would read $(NAME) as a variable. */}}
        - {{ printf "--%s=%s" $flag $text | replace "$" "$$" | toJson }}
        {{- end }}
        {{- if .Values.tls.secretName }}
        - --tls-folder=/etc/semguard-tls
        {{- end }}
      {{- include "semguard.container" . | nindent 6 }}
  {{- include "semguard.pod" . | nindent 2 }}
