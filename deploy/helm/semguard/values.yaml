# What to guard against. Set exactly one of rules, config and existingConfigMap.
# A change reaches the running pods without a restart.

# Lists of rules for the bundled model: deny_responses, allow_responses, deny_prompts, allow_prompts.
rules: {}
#  deny_responses:
#    - Medical advice, diagnosis, treatment or medication for patients

# A whole config, as values or as text: --set-file config=kong.yaml
config: null

# A ConfigMap of your own, with the config under the key semguard.yaml.
existingConfigMap: ""

# More files beside the config, by name: --set-file 'files.tuned\.calibration\.json=tuned.calibration.json'
files: {}

# Secrets to mount. The config reads a key as "{vault://fs/SECRET/KEY}", and follows its changes.
secrets: []

# The container's env and envFrom: for "{vault://env/NAME}", decK variables and OTEL_* settings.
env: []
envFrom: []

# The proxy to attach to: istio, envoy-gateway, or none for an Envoy that you configure yourself.
attach: none

proxy:
  # What the client gets when the guard cannot be reached. Unset is the config's block status.
  failureStatus: null
  # How long the proxy waits for one verdict. Keep it above twice the sum of a route's guard timeouts.
  messageTimeoutSeconds: 70
  # The most that the proxy buffers of one body: 65 MiB, just above the most that the guard takes.
  bufferBytes: 68157440

istio:
  # GATEWAY, SIDECAR_INBOUND on a model server, or SIDECAR_OUTBOUND on an application that calls one.
  context: GATEWAY
  # Where the EnvoyFilter goes: the proxies' namespace, or Istio's root namespace, which reaches all.
  namespace: istio-system
  # The labels of the proxies' pods. Unset is istio: ingressgateway for a gateway; a sidecar needs them.
  selector: {}
  # Guard only the listener on this port, as the pod sees it. Unset is every HTTP port.
  port: null
  # Filters of a higher priority are inserted later, and so end up nearer the router.
  priority: 10
  clusterDomain: cluster.local
  # Exceptions, by the name of Envoy's route.
  routes: []
  #  - {name: clinic, instanceName: clinic}
  #  - {name: status-page, unguarded: true}

envoyGateway:
  # The Gateway's name, and its namespace if that is not the release's.
  gateway: ""
  gatewayNamespace: ""
  # Guard only these HTTPRoutes, not the whole Gateway. Their namespace, if that is not the Gateway's.
  routes: []
  routeNamespace: ""
  # Envoy Gateway takes one policy of each kind for a target. If yours has one, turn ours off and merge it in.
  # Raises the buffers from 32 KiB, at which ordinary prompts and answers are refused.
  clientTrafficPolicy: true
  # Lifts the 15-second limit on an answer.
  backendTrafficPolicy: true
  # How long a call may be silent.
  idleTimeoutSeconds: 900

image:
  # No image is published: build the Dockerfile and push it to your registry.
  repository: semguard
  # Unset is the chart's appVersion. A digest wins over the tag.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

replicas: 2
# Processes in each pod. One uses at most about one core, and has its own limits on calls and bytes.
workers: 1
logLevel: info
# More flags for semguard serve, such as --max-calls=8192.
extraArgs: []

resources:
  requests:
    cpu: 500m
    memory: 384Mi
  # For one worker that holds its 256 MiB of bodies and their parsed copies. A CPU limit would only add latency.
  limits:
    memory: 2Gi

shutdown:
  # A stopping pod takes new calls this long, while the proxies learn that it is going.
  drainSeconds: 10
  # Then it waits at most this long for open calls. Set it above your longest answer.
  graceSeconds: 300

# TLS on the gRPC port, for plain Envoy or Envoy Gateway. Under Istio, the mesh does this.
tls:
  # A kubernetes.io/tls Secret for NAME.NAMESPACE.svc. A renewed one is used without a restart.
  secretName: ""
  # Require client certificates signed by the Secret's ca.crt.
  mutual: false

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # Of the CPU request.
  targetCPUUtilizationPercentage: 100

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

networkPolicy:
  enabled: false
  # NetworkPolicy peers: the proxies, which are required, and whoever may read the metrics.
  from: []
  metricsFrom: []

# For the Prometheus Operator, and for Grafana's dashboard sidecar. Labels are for their selectors.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

serviceAccount:
  create: true
  # Unset is the release's own, or with create off, the namespace's default.
  name: ""
  # For a cloud identity, such as eks.amazonaws.com/role-arn.
  annotations: {}

podAnnotations: {}
podLabels: {}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]

# Unset spreads the pods over nodes and zones where it can.
topologySpreadConstraints: []
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

# For a model folder, or anything else too large for a ConfigMap.
extraVolumes: []
extraVolumeMounts: []

# What helm test sends, as an OpenAI chat call. Unset texts are taken from the rules.
test:
  denied: ""
  allowed: ""
  host: localhost
  path: /v1/chat/completions

# Unset is the release's name, with -semguard after it unless it has that already.
fullnameOverride: ""
