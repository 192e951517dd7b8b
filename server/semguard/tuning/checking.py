"""Runs texts through a config's guards and prints the verdicts."""

import json
from pathlib import Path

from semguard.guards.base import ALLOWED, Outcome, Side, Text, Verdict
from semguard.policies.policy_set import PolicySet, open_policies
from semguard.tuning.selection import Selection


async def judge(policies: PolicySet, text: str, side: Side) -> Verdict:
    verdict = ALLOWED
    for guard in policies.guards.values():
        if text.strip() and verdict.outcome is Outcome.ALLOWED:
            verdict = await guard.check([Text(text)], side)
    return verdict


async def check_text(selection: Selection, text: str) -> bool:
    async with open_policies(selection.config) as policies:
        verdict = await judge(policies, text, selection.side)
    print(verdict.outcome, verdict.reason, verdict.rule, verdict.score, verdict.passage)
    return verdict.outcome is Outcome.ALLOWED


async def check_rows(selection: Selection, path: Path) -> None:
    async with open_policies(selection.config) as policies:
        for row in map(json.loads, path.read_bytes().splitlines()):
            verdict = await judge(policies, row["text"], selection.side)
            print(json.dumps({"id": row["id"], "verdict": "allow" if verdict.outcome is Outcome.ALLOWED else "block"}))
