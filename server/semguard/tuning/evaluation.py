"""Measures a config on labelled examples."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from semguard.errors import SemguardError
from semguard.guards.base import NO_ALLOW_MATCH
from semguard.policies.policy_set import open_policies
from semguard.tuning.examples import Example, read_examples
from semguard.tuning.judging import Finding, deciding, judge
from semguard.tuning.rates import Rate
from semguard.tuning.selection import Selection
from semguard.tuning.terminal import one_line, progress_bar, table

_MISTAKES_PRINTED = 5
_RULES_PRINTED = 20


@dataclass(frozen=True, slots=True)
class Result:
    example: Example
    blocked: bool
    # Positive where a semantic guard blocks. Other guards give none.
    margin: float | None
    # The rule that blocked the text or came nearest to it, and its wording.
    rule: str
    rule_text: str
    # The part of the text that a deny rule was nearest to.
    span: tuple[int, int] | None

    @property
    def passage(self) -> str:
        return self.example.text[slice(*self.span)] if self.span else self.example.text


@dataclass(frozen=True, slots=True)
class RuleTally:
    rule: str
    text: str
    caught: int
    missed: int
    false_blocks: int


@dataclass(frozen=True)
class Evaluation:
    results: list[Result]

    @property
    def caught(self) -> Rate:
        return Rate.of(result.blocked for result in self.results if result.example.should_block)

    @property
    def false_blocks(self) -> Rate:
        return Rate.of(result.blocked for result in self.results if not result.example.should_block)

    def mistakes(self, *, blocked: bool) -> list[Result]:
        """False blocks or misses, the furthest from the threshold first."""
        wrong = [each for each in self.results if each.blocked == blocked != each.example.should_block]
        return sorted(wrong, key=lambda result: -abs(result.margin or 0))

    def by_rule(self) -> list[RuleTally]:
        counts = Counter((each.rule, each.rule_text, each.example.should_block, each.blocked) for each in self.results)
        tallies = [
            RuleTally(*rule, counts[*rule, True, True], counts[*rule, True, False], counts[*rule, False, True])
            for rule in dict.fromkeys(key[:2] for key in counts if key[2] or key[3])
        ]
        return sorted(tallies, key=lambda tally: (-tally.false_blocks, -tally.caught, -tally.missed, tally.rule))

    def failures(self, min_caught: float | None, max_false_blocks: float | None) -> Iterator[str]:
        if min_caught is not None and self.caught.share < min_caught:
            yield f"caught {self.caught.share:.1%}, under the floor of {min_caught * 100:g}%"
        if max_false_blocks is not None and self.false_blocks.share > max_false_blocks:
            yield f"false blocks {self.false_blocks.share:.1%}, over the limit of {max_false_blocks * 100:g}%"

    def summary(self) -> Iterator[str]:
        yield f"caught        {self.caught}"
        yield f"false blocks  {self.false_blocks}"
        if tallies := self.by_rule():
            yield "\nBy rule (a miss counts for the rule that came nearest):"
            rows = [
                [one_line(t.rule, 40), str(t.caught), str(t.missed), str(t.false_blocks), one_line(t.text, 64)]
                for t in tallies[:_RULES_PRINTED]
            ]
            yield from table([["rule", "caught", "missed", "false blocks", "text"], *rows], right=(1, 2, 3))
            if len(tallies) > _RULES_PRINTED:
                yield f"  and {len(tallies) - _RULES_PRINTED} more rules, which --report lists"
        for title, blocked in (("false blocks", True), ("misses", False)):
            if worst := self.mistakes(blocked=blocked)[:_MISTAKES_PRINTED]:
                yield f"\nWorst {title}:"
                yield from table([["line", "margin", "rule", "passage"], *map(_mistake_row, worst)], right=(0, 1))


def _mistake_row(result: Result) -> list[str]:
    margin = "" if result.margin is None else f"{result.margin:+.3f}"
    return [str(result.example.line), margin, one_line(result.rule, 40), one_line(result.passage, 80)]


async def evaluate(selection: Selection, path: Path, required_labels: Sequence[str]) -> Evaluation:
    examples, results = read_examples(path), []
    # A gate with nothing to measure must not pass.
    if missing := set(required_labels) - {"block" if example.should_block else "allow" for example in examples}:
        raise SemguardError(f"{path} has no examples to {min(missing)}, so the limit that you set cannot be checked")
    with progress_bar() as progress:
        async with open_policies(selection.config) as policies:
            for done, example in enumerate(examples):
                progress("Judging examples", done, len(examples))
                try:
                    findings = await judge(policies, example.text, selection.side)
                except SemguardError as error:
                    raise SemguardError(f"{path}, line {example.line}: {error}") from None
                results.append(_result(example, deciding(findings), name_policy=len(findings) > 1))
    return Evaluation(results)


def _result(example: Example, finding: Finding, name_policy: bool) -> Result:
    match = finding.match
    rule, text = finding.rule or finding.plugin.name, match.rule.text if match else ""
    if finding.verdict.reason == NO_ALLOW_MATCH:
        rule, text = "no allow match", ""
    span = match.span() if match and match.rule.denies else None
    named = f"{finding.plugin.label}: {rule}" if name_policy else rule
    return Result(example, finding.blocked, finding.margin, named, text, span)
