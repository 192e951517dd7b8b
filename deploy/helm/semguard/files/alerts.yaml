# Prometheus alert rules. They expect the scrape job to be called semguard; the chart puts in its own name.
groups:
  - name: semguard
    rules:
      - alert: SemguardDown
        expr: absent(semguard_ready{job="semguard"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica is ready, so the proxy refuses every call on the guarded routes.
      - alert: SemguardReplicaNotReady
        expr: semguard_ready{job="semguard"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot load its rules. Its log names the store or provider."
      - alert: SemguardChecksFailing
        expr: >-
          sum by (job, reason) (rate(semguard_verdicts_total{job="semguard", outcome="failed"}[5m]))
          / on (job) group_left sum by (job) (rate(semguard_verdicts_total{job="semguard"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of checks fail with {{ $labels.reason }}."
      - alert: SemguardNothingChecked
        expr: >-
          sum by (job) (rate(semguard_verdicts_total{job="semguard", outcome="unchecked"}[30m])) > 0
          unless sum by (job) (rate(semguard_verdicts_total{job="semguard", outcome!="unchecked"}[30m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Calls arrive, but none is an LLM call that a policy covers.
      - alert: SemguardBlockingMuch
        expr: >-
          sum by (job, policy) (rate(semguard_verdicts_total{job="semguard", outcome="blocked"}[10m]))
          / sum by (job, policy) (rate(semguard_verdicts_total{job="semguard"}[10m])) > 0.25
          and sum by (job, policy) (increase(semguard_verdicts_total{job="semguard"}[10m])) > 50
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.policy }} blocks {{ $value | humanizePercentage }} of what it sees. A rule may be too wide."
      - alert: SemguardSlowChecks
        expr: >-
          histogram_quantile(0.99, sum by (job, guard, le)
          (rate(semguard_stage_seconds_bucket{job="semguard", stage=~"check_.*"}[5m]))) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One check in a hundred by {{ $labels.guard }} takes over {{ $value | humanizeDuration }}."
      - alert: SemguardNearCapacity
        expr: >-
          semguard_open_calls{job="semguard"} / semguard_open_calls_limit{job="semguard"} > 0.8
          or semguard_held_bytes{job="semguard"} / semguard_held_bytes_limit{job="semguard"} > 0.8
          or avg_over_time(semguard_loop_lag_seconds{job="semguard"}[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit of calls, bytes or CPU. Add replicas."
      - alert: SemguardConfigStale
        expr: semguard_config_stale{job="semguard"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a changed config and serves an older one. A new pod would not start."
      - alert: SemguardWorkersDying
        expr: increase(semguard_worker_restarts_total{job="semguard"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Workers of {{ $labels.instance }} keep exiting. Check the memory limit and the log."
