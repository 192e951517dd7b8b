{{- define "semguard.name" -}}
{{- $own := contains "semguard" .Release.Name | ternary .Release.Name (printf "%s-semguard" .Release.Name) -}}
{{- /* A Service's name starts with a letter, has no dot, and must have room for -headless. */ -}}
{{- .Values.fullnameOverride | default (regexReplaceAll "^([0-9])" $own "r${1}") | replace "." "-" | trunc 54 | trimSuffix "-" -}}
{{- end -}}

{{/* For objects in other namespaces, where two releases may have the same name. */}}
{{- define "semguard.qualifiedName" -}}
{{ include "semguard.name" . }}.{{ .Release.Namespace | default "default" }}
{{- end -}}

{{- define "semguard.releaseLabels" -}}
app.kubernetes.io/name: semguard
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "semguard.selector" -}}
{{ include "semguard.releaseLabels" . }}
app.kubernetes.io/component: guard
{{- end -}}

{{- define "semguard.labels" -}}
{{ include "semguard.releaseLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* Takes the root context, and optionally a name, a namespace and more labels. */}}
{{- define "semguard.metadata" -}}
metadata:
  name: {{ .name | default (include "semguard.name" .root) | quote }}
  namespace: {{ .namespace | default .root.Release.Namespace | quote }}
  labels:
    {{- merge (dict) (.labels | default dict) (include "semguard.labels" .root | fromYaml) | toYaml | nindent 4 }}
{{- end -}}

{{- define "semguard.serviceAccount" -}}
{{- $account := .Values.serviceAccount -}}
{{- $account.name | default ($account.create | ternary (include "semguard.name" .) "default") -}}
{{- end -}}

{{/* The text of semguard.yaml. */}}
{{- define "semguard.config" -}}
{{- if kindIs "string" .Values.config -}}
  {{- .Values.config -}}
{{- else if .Values.config -}}
  {{- toYaml .Values.config -}}{{- "\n" -}}
{{- end -}}
{{- $plugins := list -}}
{{- range $side := list "prompt" "response" -}}
  {{- $rules := pick ($.Values.rules | default dict) (printf "deny_%ss" $side) (printf "allow_%ss" $side) -}}
  {{- if values $rules | compact -}}
    {{- $plugins = append $plugins (dict "name" (printf "ai-semantic-%s-guard" $side) "config" (dict "rules" $rules)) -}}
  {{- end -}}
{{- end -}}
{{- if $plugins -}}
  {{- toYaml (dict "plugins" $plugins) -}}{{- "\n" -}}
{{- end -}}
{{- end -}}

{{/* The block status of the top-level plugins, preferring the response guard's, if Envoy has a name for it. */}}
{{- define "semguard.failureStatus" -}}
{{- $found := dict -}}
{{- range (include "semguard.config" . | fromYaml).plugins -}}
  {{- if and (kindIs "map" .) (kindIs "map" .config) -}}
    {{- if eq .name "ai-semantic-response-guard" -}}
      {{- $found = merge $found (dict "response" (.config.block_status | default 403)) -}}
    {{- else if has .name (list "ai-semantic-prompt-guard" "ai-aws-guardrails") -}}
      {{- $found = merge $found (dict "other" (.config.block_status | default 400)) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- $status := coalesce .Values.proxy.failureStatus $found.response $found.other 403 | int -}}
{{- $named := concat (untilStep 400 418 1) (untilStep 500 509 1) (list 421 422 423 424 426 428 429 431 510 511) -}}
{{- has $status $named | ternary $status 403 -}}
{{- end -}}

{{/* Settings that contradict each other, in words that a schema cannot give. */}}
{{- define "semguard.check" -}}
{{- $values := .Values -}}
{{- $rules := values ($values.rules | default dict) | compact -}}
{{- if ne 1 (list $rules $values.config $values.existingConfigMap | compact | len) -}}
  {{- fail "set exactly one of rules, config and existingConfigMap, such as --set 'rules.deny_responses={Medical advice}'" -}}
{{- else if and $values.existingConfigMap $values.files -}}
  {{- fail "with existingConfigMap, put the files in that ConfigMap" -}}
{{- else if and $values.tls.mutual (not $values.tls.secretName) -}}
  {{- fail "tls.mutual needs tls.secretName" -}}
{{- else if and $values.tls.secretName (eq $values.attach "istio") -}}
  {{- fail "under Istio, leave tls unset and put the guard in the mesh" -}}
{{- else if and (eq $values.attach "istio") (ne $values.istio.context "GATEWAY") (not $values.istio.selector) -}}
  {{- fail "a sidecar context needs istio.selector" -}}
{{- else if and (eq $values.attach "envoy-gateway") (not $values.envoyGateway.gateway) -}}
  {{- fail "attach: envoy-gateway needs envoyGateway.gateway" -}}
{{- else if and (ne $values.attach "envoy-gateway") $values.envoyGateway.gateway -}}
  {{- fail "envoyGateway.gateway guards nothing without attach: envoy-gateway" -}}
{{- else if and (ne $values.attach "istio") (or $values.istio.selector $values.istio.routes) -}}
  {{- fail "istio.selector and istio.routes guard nothing without attach: istio" -}}
{{- else if and $values.networkPolicy.enabled (not $values.networkPolicy.from) -}}
  {{- fail "networkPolicy.from must name the proxies, or every call would be refused" -}}
{{- else if gt (int $values.autoscaling.minReplicas) (int $values.autoscaling.maxReplicas) -}}
  {{- fail "autoscaling.minReplicas is above maxReplicas" -}}
{{- end -}}
{{- end -}}
