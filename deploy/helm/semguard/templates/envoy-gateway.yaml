{{- define "semguard.envoyGateway.targets" -}}
targetRefs:
  {{- range .routes }}
  - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: {{ quote . }}}
  {{- else }}
  - {group: gateway.networking.k8s.io, kind: Gateway, name: {{ quote .gateway }}}
  {{- end }}
{{- end -}}

{{- if eq .Values.attach "envoy-gateway" }}
{{- $settings := .Values.envoyGateway }}
{{- $name := include "semguard.qualifiedName" . }}
{{- /* A policy has to be in the namespace of its target. */}}
{{- $gatewayNamespace := $settings.gatewayNamespace | default .Release.Namespace }}
{{- $namespace := and $settings.routes $settings.routeNamespace | default $gatewayNamespace }}
{{- $buffer := int64 .Values.proxy.bufferBytes | toString | quote }}
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
{{ include "semguard.metadata" (dict "root" . "name" $name "namespace" $namespace) }}
spec:
  {{- include "semguard.envoyGateway.targets" $settings | nindent 2 }}
  extProc:
    - backendRefs:
        - group: ""
          kind: Service
          name: {{ include "semguard.name" . | quote }}
          namespace: {{ .Release.Namespace | quote }}
          port: 50051
      failOpen: false
      statusOnError: {{ include "semguard.failureStatus" . }}
      messageTimeout: {{ int .Values.proxy.messageTimeoutSeconds }}s
      processingMode:
        allowModeOverride: true
        request: {body: Buffered}
        response: {body: Buffered}
      metadata:
        writableNamespaces: [semguard]
      backendSettings:
        loadBalancer: {type: LeastRequest}
        # Every open call is a request to the guard, and the defaults stop at 1,024.
        circuitBreaker:
          maxConnections: 100000
          maxPendingRequests: 100000
          maxParallelRequests: 100000
        # A connection stays with one of a pod's workers, so calls spread only if they take several.
        http2: {maxConcurrentStreams: 8}
        retry:
          numRetries: 2
          retryOn:
            triggers: [connect-failure, refused-stream, reset]
          perRetry:
            backOff: {baseInterval: 20ms, maxInterval: 200ms}
{{- if ne $namespace .Release.Namespace }}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
{{ include "semguard.metadata" (dict "root" .) }}
spec:
  from:
    - {group: gateway.envoyproxy.io, kind: EnvoyExtensionPolicy, namespace: {{ quote $namespace }}}
  to:
    - {group: "", kind: Service, name: {{ include "semguard.name" . | quote }}}
{{- end }}
{{- if $settings.clientTrafficPolicy }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
{{ include "semguard.metadata" (dict "root" . "name" $name "namespace" $gatewayNamespace) }}
spec:
  {{- include "semguard.envoyGateway.targets" (pick $settings "gateway") | nindent 2 }}
  connection:
    bufferLimit: {{ $buffer }}
  # For an HTTP/2 client, the window is also the most that Envoy will buffer.
  http2:
    initialStreamWindowSize: {{ $buffer }}
    initialConnectionWindowSize: {{ $buffer }}
  timeout:
    http:
      streamIdleTimeout: {{ int $settings.idleTimeoutSeconds }}s
{{- end }}
{{- if $settings.backendTrafficPolicy }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
{{ include "semguard.metadata" (dict "root" . "name" $name "namespace" $namespace) }}
spec:
  {{- include "semguard.envoyGateway.targets" $settings | nindent 2 }}
  {{- if $settings.routes }}
  # Or it would replace the Gateway's policy on these routes, rate limits and all.
  mergeType: StrategicMerge
  {{- end }}
  timeout:
    http:
      requestTimeout: 0s
{{- end }}
{{- end }}
