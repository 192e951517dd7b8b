"""Runs texts through a config's guards, keeping the reasons for each verdict."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field

from semguard.config.model import Plugin
from semguard.errors import SemguardError, describe
from semguard.guards.base import ALLOWED, Guard, Outcome, Side, Text, Verdict
from semguard.guards.semantic.guard import Match, SemanticGuard
from semguard.policies.policy_set import PolicySet


@dataclass(frozen=True)
class Finding:
    """What one plugin made of one text."""

    plugin: Plugin
    verdict: Verdict
    deny: list[Match] = field(default_factory=list)
    allow: list[Match] = field(default_factory=list)

    @property
    def blocked(self) -> bool:
        return self.verdict.outcome is not Outcome.ALLOWED

    @property
    def match(self) -> Match | None:
        """The rule that blocked the text, or came nearest to doing so."""
        if self.deny and self.deny[0].margin >= 0:
            return self.deny[0]
        return max(self.deny[:1] + self.allow[:1], key=_towards_a_block, default=None)

    @property
    def margin(self) -> float | None:
        """How far the text is past the point of being blocked; negative if it is allowed."""
        return _towards_a_block(self.match) if self.match else None

    @property
    def rule(self) -> str | None:
        return self.match.rule.name if self.match else self.verdict.rule


def _towards_a_block(match: Match) -> float:
    return match.margin if match.rule.denies else -match.margin


async def judge(policies: PolicySet, text: str, side: Side, nearest: int = 1) -> list[Finding]:
    """One finding for each plugin. Raises `SemguardError` if any of them could not judge the text."""
    findings = []
    for plugin, guard in policies.guards.items():
        try:
            async with asyncio.timeout(plugin.settings.timeout / 1000):
                findings.append(await _find(plugin, guard, text, side, nearest))
        except TimeoutError:
            raise SemguardError(f"{plugin.name} did not answer within its timeout") from None
        except Exception as error:
            raise SemguardError(f"{plugin.name} could not judge the text: {describe(error)}") from None
    return findings


def deciding(findings: Sequence[Finding]) -> Finding:
    return max(findings, key=lambda finding: (finding.blocked, -1e9 if finding.margin is None else finding.margin))


async def _find(plugin: Plugin, guard: Guard, text: str, side: Side, nearest: int) -> Finding:
    if not text.strip():
        return Finding(plugin, ALLOWED)
    if isinstance(guard, SemanticGuard):
        explanation = await guard.explain(text, nearest)
        return Finding(plugin, explanation.verdict, explanation.deny, explanation.allow)
    return Finding(plugin, await guard.check([Text(text)], side))
