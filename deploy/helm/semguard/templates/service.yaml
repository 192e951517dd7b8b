apiVersion: v1
kind: Service
{{ include "semguard.metadata" (dict "root" . "labels" (include "semguard.selector" . | fromYaml)) }}
spec:
  selector:
    {{- include "semguard.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: grpc}
    - {name: http-metrics, port: 9464, targetPort: http-metrics, appProtocol: http}
{{- if eq .Values.attach "none" }}
---
# Its name resolves to every ready pod, so that a plain Envoy balances calls and not connections.
apiVersion: v1
kind: Service
{{ include "semguard.metadata" (dict "root" . "name" (printf "%s-headless" (include "semguard.name" .))) }}
spec:
  clusterIP: None
  selector:
    {{- include "semguard.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: grpc}
{{- end }}
