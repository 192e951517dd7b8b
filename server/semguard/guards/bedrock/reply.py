"""What an ApplyGuardrail reply says."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from semguard.errors import SemguardError

SENSITIVE_INFORMATION = "sensitive_information"
# These become log fields and metric labels, so only known names pass.
_POLICIES = {
    "topicPolicy": "topic",
    "contentPolicy": "content",
    "wordPolicy": "word",
    "sensitiveInformationPolicy": SENSITIVE_INFORMATION,
    "contextualGroundingPolicy": "contextual_grounding",
    "automatedReasoningPolicy": "automated_reasoning",
}
_UNITS = {f"{policy}Units": kind for policy, kind in _POLICIES.items()} | {
    "sensitiveInformationPolicyFreeUnits": "sensitive_information_free"
}


@dataclass(frozen=True, slots=True)
class Finding:
    policy: str
    # The topic, filter, entity type or regex, as the guardrail's owner knows it.
    name: str
    action: str
    match: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class Reply:
    intervened: bool
    findings: list[Finding]
    outputs: list[str] = field(repr=False)
    fully_covered: bool
    units: dict[str, int]

    @property
    def acted_on(self) -> list[Finding]:
        """A policy in detect mode reports findings and does nothing about them."""
        return [finding for finding in self.findings if finding.action != "NONE"]

    @property
    def only_masks(self) -> bool:
        return {finding.action for finding in self.acted_on} == {"ANONYMIZED"}


def read_reply(document: Any) -> Reply:
    """Raises `SemguardError` unless the reply is a clear pass or an intervention."""
    action = document.get("action") if isinstance(document, dict) else None
    try:
        coverage = (document.get("guardrailCoverage") or {}).get("textCharacters") or {}
        usage = document.get("usage") or {}
        reply = Reply(
            intervened={"NONE": False, "GUARDRAIL_INTERVENED": True}[document["action"]],
            findings=list(_findings(document.get("assessments") or [])),
            outputs=[_text(output.get("text", "")) for output in document.get("outputs") or []],
            fully_covered=coverage.get("guarded", 0) >= coverage.get("total", 0),
            units={kind: usage[key] for key, kind in _UNITS.items() if usage.get(key, 0) > 0},
        )
    except (AttributeError, LookupError, TypeError):
        # An intervention stands even if its details are unreadable: an error could be set to let the text through.
        if action == "GUARDRAIL_INTERVENED":
            return Reply(intervened=True, findings=[], outputs=[], fully_covered=False, units={})
        raise SemguardError("Bedrock answered with something other than an ApplyGuardrail result") from None
    if reply.acted_on and not reply.intervened:
        raise SemguardError("Bedrock reported acting on a finding, yet no intervention")
    return reply


def _findings(assessments: Any) -> Iterator[Finding]:
    """Goes by shape, so that a block by a policy that AWS adds later is not mistaken for a mask."""
    for assessment in assessments:
        for policy, lists in assessment.items():
            for entries in lists.values() if isinstance(lists, dict) else ():
                for entry in entries if isinstance(entries, list) else ():
                    if isinstance(entry, dict) and "action" in entry:
                        name = _text(entry.get("name") or entry.get("type") or "")
                        match = _text(entry.get("match") or "")
                        yield Finding(_POLICIES.get(policy, "other"), name, _text(entry["action"]), match)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError
    return value
