apiVersion: v2
name: semguard
description: An Envoy external processor that allows or stops LLM prompts and responses by their meaning
type: application
version: 0.1.0
appVersion: 0.1.0
# For gRPC probes, autoscaling by container, and evicting pods that are not ready.
kubeVersion: ">=1.27.0-0"
