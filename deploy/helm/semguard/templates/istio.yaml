{{- define "semguard.istio.match" -}}
match:
  context: {{ .context }}
  listener:
    {{- with .port }}
    portNumber: {{ int . }}
    {{- end }}
    filterChain:
      filter:
        name: envoy.filters.network.http_connection_manager
{{- end -}}

{{- if eq .Values.attach "istio" }}
{{- $istio := .Values.istio }}
{{- $filter := include "semguard.qualifiedName" . }}
{{- $host := printf "%s.svc.%s" $filter $istio.clusterDomain }}
{{- $buffer := int64 .Values.proxy.bufferBytes }}
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
{{ include "semguard.metadata" (dict "root" . "name" $filter "namespace" $istio.namespace) }}
spec:
  priority: {{ int $istio.priority }}
  workloadSelector:
    labels:
      {{- $istio.selector | default (dict "istio" "ingressgateway") | toYaml | nindent 6 }}
  configPatches:
    # The router is last in every chain and every Istio release, so the guard comes after authentication.
    - applyTo: HTTP_FILTER
      {{- include "semguard.istio.match" $istio | nindent 6 }}
              subFilter:
                name: envoy.filters.http.router
      patch:
        operation: INSERT_BEFORE
        value:
          name: {{ $filter | quote }}
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
            grpc_service:
              # Istio's own cluster for the Service: it follows the ready pods and balances each call.
              envoy_grpc:
                cluster_name: outbound|50051||{{ $host }}
                authority: {{ $host }}
              retry_policy:
                retry_on: connect-failure,refused-stream,reset
                num_retries: 2
                retry_back_off: {base_interval: 0.02s}
                retry_host_predicate:
                  - name: envoy.retry_host_predicates.previous_hosts
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                host_selection_retry_max_attempts: 10
            failure_mode_allow: false
            status_on_error: {code: {{ include "semguard.failureStatus" . }}}
            allow_mode_override: true
            message_timeout: {{ int .Values.proxy.messageTimeoutSeconds }}s
            processing_mode:
              request_header_mode: SEND
              request_body_mode: BUFFERED
              response_header_mode: SEND
              response_body_mode: BUFFERED
            metadata_options:
              receiving_namespaces:
                untyped: [semguard]
    - applyTo: LISTENER
      match:
        context: {{ $istio.context }}
        {{- /* A sidecar has one inbound listener for all its ports. */}}
        {{- if and $istio.port (ne $istio.context "SIDECAR_INBOUND") }}
        listener:
          portNumber: {{ int $istio.port }}
        {{- end }}
      patch:
        operation: MERGE
        value:
          per_connection_buffer_limit_bytes: {{ $buffer }}
    # For an HTTP/2 client, the window is also the most that Envoy will buffer.
    - applyTo: NETWORK_FILTER
      {{- include "semguard.istio.match" $istio | nindent 6 }}
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            http2_protocol_options:
              initial_stream_window_size: {{ $buffer }}
              initial_connection_window_size: {{ $buffer }}
    {{- range $istio.routes }}
    - applyTo: HTTP_ROUTE
      match:
        context: {{ $istio.context }}
        routeConfiguration:
          vhost:
            route:
              name: {{ quote .name }}
      patch:
        operation: MERGE
        value:
          typed_per_filter_config:
            {{ $filter | quote }}:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute
              {{- if .unguarded }}
              disabled: true
              {{- else }}
              overrides:
                grpc_initial_metadata:
                  - {key: instance_name, value: {{ quote .instanceName }}}
              {{- end }}
    {{- end }}
{{- if gt (int .Values.workers) 1 }}
---
# A connection stays with one of a pod's workers, so calls spread only if they take several.
apiVersion: networking.istio.io/v1
kind: DestinationRule
{{ include "semguard.metadata" (dict "root" .) }}
spec:
  host: {{ $host }}
  trafficPolicy:
    connectionPool:
      http:
        maxConcurrentStreams: 8
{{- end }}
{{- end }}
