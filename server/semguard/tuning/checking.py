"""What `semguard check` prints."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from semguard.config.plugins import AwsGuardSettings
from semguard.errors import SemguardError
from semguard.guards.base import DENY_MATCH, NO_ALLOW_MATCH, Mask
from semguard.guards.semantic.guard import Match
from semguard.guards.semantic.rules import SemanticPlugin, to_distance
from semguard.policies.policy_set import open_policies
from semguard.tuning.examples import read_texts
from semguard.tuning.judging import Finding, deciding, judge
from semguard.tuning.selection import Selection
from semguard.tuning.terminal import one_line, table

_NEAREST_RULES = 3


async def check_text(selection: Selection, text: str) -> bool:
    """Print the verdict with its reasons, and say whether the text is allowed."""
    async with open_policies(selection.config) as policies:
        findings = await judge(policies, text, selection.side, _NEAREST_RULES)
    decided = deciding(findings)
    print(_headline(decided))
    for finding in findings:
        if len(findings) > 1:
            print(f"\n{finding.plugin.name} '{finding.plugin.label}': {_headline(finding)}")
        for line in _details(finding, text):
            print(line)
    return not decided.blocked


async def check_rows(selection: Selection, path: Path) -> None:
    rows = read_texts(path)
    async with open_policies(selection.config) as policies:
        for row in rows:
            try:
                finding = deciding(await judge(policies, row.text, selection.side))
            except SemguardError as error:
                raise SemguardError(f"{path}, line {row.line}: {error}") from None
            match, margin = finding.match, finding.margin
            fields = {
                "id": row.id,
                "verdict": "block" if finding.blocked else "allow",
                "reason": finding.verdict.reason or None,
                "policy": finding.plugin.label,
                "rule": finding.rule,
                "score": round(match.score, 4) if match else finding.verdict.score,
                "margin": None if margin is None else round(margin, 4),
                "passage": finding.verdict.passage,
            }
            print(json.dumps(fields))


def _headline(finding: Finding) -> str:
    verdict = finding.verdict
    if not finding.blocked:
        return "allowed, with masking" if verdict.masks else "allowed"
    if verdict.reason == DENY_MATCH:
        return f"blocked: it matches the deny rule {one_line(verdict.rule or '', 80)}"
    if verdict.reason == NO_ALLOW_MATCH:
        return "blocked: it matches no allow rule"
    return f"blocked: {verdict.reason.replace('_', ' ')}"


def _details(finding: Finding, text: str) -> Iterator[str]:
    settings, verdict = finding.plugin.settings, finding.verdict
    if isinstance(settings, AwsGuardSettings):
        facts = {"rule": verdict.rule, "detail": verdict.detail, "message": verdict.message}
        facts["masked"] = _masked(text, verdict.masks) if verdict.masks else None
        yield from table([(name, one_line(value, 600)) for name, value in facts.items() if value])
    elif match := finding.match:
        yield ""
        yield from _rule_table(finding.deny + finding.allow, settings)
        if match.rule.denies:
            start, end = match.span()
            where = "the whole text" if end - start == len(text) else f"characters {start} to {end}"
            yield f"\n  passage nearest to {one_line(match.rule.name, 80)} ({where}):"
            yield f"    {one_line(text[start:end], 600)}"
    if settings.mode == "shadow" and finding.blocked:
        yield "\n  This policy is in shadow mode: serving records the verdict and lets the text through."


def _rule_table(matches: Sequence[Match], settings: SemanticPlugin) -> Iterator[str]:
    rows = [["rule", "kind", "score", "needs", "margin", "distance", "text"]]
    for match in matches:
        rule = match.rule
        # Only a configured threshold is a plain distance, which the operator can compare with this one.
        distance = "" if rule.distance is None else f"{to_distance(match.score, settings):.3f}"
        figures = f"{match.score:.3f}", f"{match.threshold:.3f}", f"{match.margin:+.3f}", distance
        rows.append([one_line(rule.name, 30), "deny" if rule.denies else "allow", *figures, one_line(rule.text, 64)])
    if all(match.rule.distance is None for match in matches):
        return table([row[:5] + row[6:] for row in rows], right=(2, 3, 4))
    return table(rows, right=(2, 3, 4, 5))


def _masked(text: str, masks: Sequence[Mask]) -> str:
    for mask in sorted(masks, key=lambda mask: -mask.start):
        text = text[: mask.start] + mask.replacement + text[mask.end :]
    return text
