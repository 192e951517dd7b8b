"""What the operator sees of one call."""

import logging

from semguard.config.model import Plugin
from semguard.guards.base import MASKED, Outcome, Side, Verdict
from semguard.telemetry.metrics import record_score, record_stage, record_verdict

logger = logging.getLogger(__name__)

SHADOW = "shadow"
_SEVERITY: dict[str, int] = {
    name: rank
    for rank, name in enumerate([Outcome.ALLOWED, Outcome.UNCHECKED, SHADOW, Outcome.FAILED, Outcome.BLOCKED])
}
_LEVELS: dict[str, int] = {Outcome.BLOCKED: logging.INFO, SHADOW: logging.INFO, Outcome.FAILED: logging.ERROR}
_MAX_REQUEST_ID = 128


class CallReport:
    __slots__ = ("_severity", "_summary", "request_id")

    def __init__(self) -> None:
        self.request_id: str | None = None
        self._summary: dict[str, str | float] | None = None
        self._severity = -1

    def begin(self, headers: dict[str, str]) -> None:
        self.request_id = headers.get("x-request-id", "")[:_MAX_REQUEST_ID] or None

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
            self._severity, self._summary = _SEVERITY[outcome], fields

        level = _LEVELS.get(outcome, logging.DEBUG)
        if logger.isEnabledFor(level):
            text = verdict.passage if blocked and plugin and plugin.settings.log_blocked_content else None
            details = {"request_id": self.request_id, "detail": verdict.detail, "text": text}
            logger.log(level, "verdict", extra=fields | details)

    def take_summary(self) -> dict[str, str | float] | None:
        """The gravest verdict so far, for the proxy's access log; None if it has not changed."""
        summary, self._summary = self._summary, None
        return summary
