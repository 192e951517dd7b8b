"""The semantic guard."""

from collections.abc import Iterator, Sequence
from contextlib import aclosing
from dataclasses import dataclass

import numpy as np

from semguard.embeddings.base import Embedder, Matrix
from semguard.errors import SemguardError
from semguard.guards.base import ALLOWED, DENY_MATCH, NO_ALLOW_MATCH, Outcome, Side, Text, Verdict
from semguard.guards.semantic.groups import Group, build_groups
from semguard.guards.semantic.reading import Reading, read
from semguard.guards.semantic.rules import ListedRule, SemanticPlugin
from semguard.stores.base import Index, Store

# Stores round differently, so each is asked for a little more than is needed.
_FLOOR_SLACK = 1e-3


@dataclass(slots=True)
class Match:
    """How one rule fared against one passage. It matched if the margin is not negative."""

    rule: ListedRule
    score: float
    threshold: float
    reading: Reading
    embedder: Embedder
    row: int

    @property
    def margin(self) -> float:
        return self.score - self.threshold

    def span(self) -> tuple[int, int]:
        return self.reading.span(self.embedder, self.row)


@dataclass(frozen=True, slots=True)
class Explanation:
    verdict: Verdict
    # The rules with the largest margins, best first.
    deny: list[Match]
    allow: list[Match]


@dataclass(slots=True)
class _Scored:
    """The rules of a group (columns) against the passages of a reading (rows)."""

    group: Group
    reading: Reading
    scores: Matrix
    thresholds: Matrix

    def best(self) -> Match:
        margins = self.scores - self.thresholds
        place = int(margins.argmax())
        # Under the threshold, a store vouches only for the nearest rule.
        if margins.item(place) < 0:
            place = int(self.scores.argmax())
        return self._match(*divmod(place, margins.shape[1]))

    def top(self, count: int) -> list[Match]:
        margins = self.scores - self.thresholds
        columns = np.argsort(-margins.max(axis=0), kind="stable")[:count]
        return [self._match(int(margins[:, column].argmax()), int(column)) for column in columns]

    def _match(self, row: int, column: int) -> Match:
        height, width = self.thresholds.shape
        score, threshold = self.scores.item(row, column), self.thresholds.item(row % height, column % width)
        if score != score:
            raise SemguardError("the embedder or the store gave something that is not a number")
        return Match(self.group.rules[column], score, threshold, self.reading, self.group.embedder, row)


class SemanticGuard:
    _index: Index

    def __init__(self, settings: SemanticPlugin, embedder: Embedder, store: Store) -> None:
        self.settings = settings
        self._embedder, self._store = embedder, store
        self._groups: list[Group] = []
        self._embedders: dict[Embedder, bool] = {}
        self._floor = -1.0

    async def start(self) -> None:
        if self._groups or not (self.settings.rules.deny or self.settings.rules.allow):
            return
        groups, vectors = await build_groups(self.settings, self._embedder)
        self._index = await self._store.index(self._embedder.identity, vectors)
        for group in groups:
            self._embedders[group.embedder] = group.passages or self._embedders.get(group.embedder, False)
        self._floor = max(-1.0, min(group.thresholds.floor for group in groups) - _FLOOR_SLACK)
        self._groups = groups

    async def check(self, texts: Sequence[Text], side: Side) -> Verdict:
        if not self._has_rules():
            return ALLOWED
        if not self.settings.rules.deny:
            texts = [text for text in texts if text.needs_allow]
        deny: Match | None = None
        allow: dict[int, Match] = {}
        async with aclosing(read([text.value for text in texts], self._embedders)) as batches:
            async for batch in batches:
                for scored in self._score(texts, batch, await self._search(batch, self._floor)):
                    position = scored.reading.position
                    if scored.group.denies:
                        deny = _better(deny, scored.best())
                    elif texts[position].needs_allow:
                        allow[position] = _better(allow.get(position), scored.best())
                if deny and deny.margin >= 0:
                    break
        return _verdict(deny, min(allow.values(), key=lambda match: match.margin, default=None))

    async def explain(self, text: str, count: int = 3) -> Explanation:
        """The verdict that `check` gives this text, with the `count` nearest rules of each kind."""
        best: dict[int, Match] = {}
        if self._has_rules():
            async for batch in read([text], self._embedders):
                for scored in self._score([Text(text)], batch, await self._search(batch, -1.0)):
                    for match in scored.top(count):
                        best[id(match.rule)] = _better(best.get(id(match.rule)), match)
        ranked = sorted(best.values(), key=lambda match: -match.margin)
        deny = [match for match in ranked if match.rule.denies][:count]
        allow = [match for match in ranked if not match.rule.denies][:count]
        return Explanation(_verdict(next(iter(deny), None), next(iter(allow), None)), deny, allow)

    async def close(self) -> None:
        if self._groups:
            await self._index.close()

    def _has_rules(self) -> bool:
        if not self._groups and (self.settings.rules.deny or self.settings.rules.allow):
            raise SemguardError("the guard has not started")
        return bool(self._groups)

    async def _search(self, batch: list[Reading], floor: float) -> Matrix:
        queries = [embedded.vectors for reading in batch for embedded in reading.embedded.values()]
        return await self._index.similarities(queries[0] if len(queries) == 1 else np.concatenate(queries), floor)

    def _score(self, texts: Sequence[Text], batch: list[Reading], similarities: Matrix) -> Iterator[_Scored]:
        first = 0
        for reading in batch:
            streamed = texts[reading.position].streamed
            for embedder, embedded in reading.embedded.items():
                for group in self._groups:
                    if group.embedder is embedder and (group.passages or reading.whole):
                        rows = slice(first, first + (len(embedded.vectors) if group.passages else 1))
                        applied = group.thresholds.apply(similarities[rows, group.columns], embedded, streamed)
                        yield _Scored(group, reading, *applied)
                first += len(embedded.vectors)


def _better(known: Match | None, new: Match) -> Match:
    return new if known is None or new.margin > known.margin else known


def _verdict(deny: Match | None, allow: Match | None) -> Verdict:
    """`deny` is the best deny match of all texts, and `allow` the best allow match of the text that fared worst."""
    if deny and deny.margin >= 0:
        return Verdict(Outcome.BLOCKED, DENY_MATCH, deny.rule.name, deny.score, _passage(deny))
    nearest = allow or deny
    rule, score = (nearest.rule.name, nearest.score) if nearest and nearest.score > -np.inf else (None, None)
    if allow and allow.margin < 0:
        return Verdict(Outcome.BLOCKED, NO_ALLOW_MATCH, rule, score, _passage(allow))
    return Verdict(Outcome.ALLOWED, rule=rule, score=score)


def _passage(match: Match) -> str:
    start, end = match.span()
    return match.reading.text[start:end]
