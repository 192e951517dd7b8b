"""Prometheus metrics. Their names and labels are public: docs/operations.md lists them."""

from functools import cache

from prometheus_client import Counter, Gauge, Histogram

MAX_RULE_LABELS = 500

_VERDICTS = Counter(
    "semguard_verdicts",
    "One for each guard and side of a call.",
    ["policy", "guard", "side", "outcome", "reason", "rule"],
)
_STAGE_SECONDS = Histogram(
    "semguard_stage_seconds",
    "Time that one call spent in a stage.",
    ["guard", "stage"],
    buckets=(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10),
)
_SCORES = Histogram(
    "semguard_score",
    "Similarity to the rule that decided, or to the nearest one.",
    ["policy", "guard"],
    buckets=(0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
)
_RELOADS = Counter("semguard_reloads", "Attempts to load a changed config.", ["result"])
_CONFIG_STALE = Gauge(
    "semguard_config_stale",
    "1 while the last good config is serving in place of a bad one.",
    multiprocess_mode="livemax",
)
_BEDROCK_UNITS = Counter("semguard_bedrock_units", "Text units that Bedrock Guardrails reported.", ["kind"])
_OPEN_CALLS = Gauge("semguard_open_calls", "Guarded calls in progress.", multiprocess_mode="livesum")
_MAX_CALLS = Gauge("semguard_open_calls_limit", "Past this, calls are refused.", multiprocess_mode="livesum")
_HELD_BYTES = Gauge("semguard_held_bytes", "Bodies held for a verdict.", multiprocess_mode="livesum")
_MAX_BYTES = Gauge("semguard_held_bytes_limit", "Past this, calls are refused.", multiprocess_mode="livesum")
_LOOP_LAG = Gauge("semguard_loop_lag_seconds", "How long work waits for its turn.", multiprocess_mode="livemax")

# A series that appears at 1 shows no increase.
for _result in ("ok", "failed"):
    _RELOADS.labels(_result)

# Looking labels up costs more than counting does.
_verdicts, _stage_seconds, _scores = cache(_VERDICTS.labels), cache(_STAGE_SECONDS.labels), cache(_SCORES.labels)
_rule_labels = {""}


def record_verdict(policy: str, guard: str, side: str, outcome: str, reason: str, rule: str) -> None:
    if len(_rule_labels) <= MAX_RULE_LABELS:
        _rule_labels.add(rule)
    _verdicts(policy, guard, side, outcome, reason, rule if rule in _rule_labels else "other").inc()


def record_stage(guard: str, stage: str, seconds: float) -> None:
    _stage_seconds(guard, stage).observe(seconds)


def record_score(policy: str, guard: str, score: float) -> None:
    _scores(policy, guard).observe(score)


def record_reload(ok: bool) -> None:
    _RELOADS.labels("ok" if ok else "failed").inc()
    _CONFIG_STALE.set(not ok)


def record_limits(calls: int, held_bytes: int) -> None:
    _MAX_CALLS.set(calls)
    _MAX_BYTES.set(held_bytes)


def record_load(calls: int, held_bytes: int, lag_seconds: float) -> None:
    _OPEN_CALLS.set(calls)
    _HELD_BYTES.set(held_bytes)
    _LOOP_LAG.set(lag_seconds)


def record_bedrock_units(kind: str, units: int) -> None:
    _BEDROCK_UNITS.labels(kind).inc(units)
