"""What the operator sees of one call."""

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

from semguard.config.model import Plugin
from semguard.guards.base import MASKED, Outcome, Side, Verdict
from semguard.telemetry import tracing
from semguard.telemetry.metrics import record_score, record_stage, record_verdict

if TYPE_CHECKING:
    from semguard.telemetry.spans import CallSpan

logger = logging.getLogger(__name__)

SHADOW = "shadow"
_SEVERITY: dict[str, int] = {
    name: rank
    for rank, name in enumerate([Outcome.ALLOWED, Outcome.UNCHECKED, SHADOW, Outcome.FAILED, Outcome.BLOCKED])
}
_LEVELS: dict[str, int] = {Outcome.BLOCKED: logging.INFO, SHADOW: logging.INFO, Outcome.FAILED: logging.ERROR}
_MAX_REQUEST_ID = 128


class CallReport:
    __slots__ = ("_gravest", "_severity", "_span", "_summary", "proxy_metadata", "request_id")

    def __init__(self) -> None:
        self.request_id: str | None = None
        self._summary: dict[str, str | float] | None = None
        self._gravest: dict[str, str | float] = {}
        self._severity = -1
        self._span: CallSpan | None = None
        # The gRPC metadata of the call's stream, where a proxy that traces names its span.
        self.proxy_metadata: Iterable[tuple[str, str | bytes]] = ()

    def begin(self, headers: dict[str, str]) -> None:
        self.request_id = headers.get("x-request-id", "")[:_MAX_REQUEST_ID] or None
        if tracing.start_span and not self._span:
            metadata = {key: value for key, value in self.proxy_metadata if isinstance(value, str)}
            self._span = tracing.start_span(metadata, headers)

    def end(self) -> None:
        if self._span:
            self._span.end(self._gravest | {"request_id": self.request_id or ""})

    def read(self, side: Side, seconds: float) -> None:
        record_stage("", f"read_{side}", seconds)

    def verdict(self, plugin: Plugin | None, side: Side, verdict: Verdict, seconds: float | None = None) -> None:
        """Report a guard's last word on one side of the call; `plugin` is None where no guard had a say."""
        policy, guard = (plugin.label, plugin.name) if plugin else ("", "")
        blocked = verdict.outcome is Outcome.BLOCKED
        shadowed = plugin is not None and plugin.settings.mode == SHADOW and (blocked or verdict.reason == MASKED)
        outcome = SHADOW if shadowed else verdict.outcome.value
        record_verdict(policy, guard, side.value, outcome, verdict.reason, (verdict.rule or "") if blocked else "")
        if seconds is not None:
            record_stage(guard, f"check_{side}", seconds)

        fields: dict[str, str | float] = {"outcome": outcome, "side": side.value, "policy": policy, "guard": guard}
        if verdict.reason:
            fields["reason"] = verdict.reason
        if verdict.rule:
            fields["rule"] = verdict.rule
        if verdict.score is not None:
            record_score(policy, guard, verdict.score)
            fields["score"] = round(verdict.score, 4)
        if _SEVERITY[outcome] >= self._severity:
            self._severity, self._summary, self._gravest = _SEVERITY[outcome], fields, fields
        if self._span:
            self._span.add_verdict(fields, seconds or 0)

        level = _LEVELS.get(outcome, logging.DEBUG)
        if logger.isEnabledFor(level):
            text = verdict.passage if blocked and plugin and plugin.settings.log_blocked_content else None
            trace_id = self._span.trace_id if self._span else None
            details = {"request_id": self.request_id, "trace_id": trace_id, "detail": verdict.detail, "text": text}
            logger.log(level, "verdict", extra=fields | details)

    def take_summary(self) -> dict[str, str | float] | None:
        """The gravest verdict so far, for the proxy's access log; None if it has not changed."""
        summary, self._summary = self._summary, None
        return summary
