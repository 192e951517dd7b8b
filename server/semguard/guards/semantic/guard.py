"""The semantic guard."""

from collections.abc import Sequence

import numpy as np

from semguard.embeddings.base import Embedder
from semguard.embeddings.normalise import normalise
from semguard.guards.base import ALLOWED, DENY_MATCH, NO_ALLOW_MATCH, Outcome, Side, Text, Verdict
from semguard.guards.semantic.rules import SemanticPlugin, list_rules, scans_passages
from semguard.stores.base import Index, Store


class SemanticGuard:
    _index: Index

    def __init__(self, settings: SemanticPlugin, embedder: Embedder, store: Store) -> None:
        self._embedder, self._store = embedder, store
        self._rules = list_rules(settings)
        self._deny_count = len(settings.rules.deny)
        self._floors = np.array([0.25 if rule.similarity is None else rule.similarity for rule in self._rules]) - 1e-5
        self._passages = scans_passages(settings)

    async def start(self) -> None:
        embedded = await self._embedder.embed([normalise(rule.text) for rule in self._rules])
        self._index = await self._store.index(self._embedder.identity, np.stack([e.vectors[0] for e in embedded]))

    async def check(self, texts: Sequence[Text], side: Side) -> Verdict:
        verdict = ALLOWED
        values = [normalise(text.value) for text in texts]
        embedded = await self._embedder.embed(values, passages=self._passages)
        for text, value, each in zip(texts, values, embedded, strict=True):
            scores = await self._index.similarities(each.vectors, float(self._floors.min()))
            margins = scores - self._floors
            deny, allow = margins[:, : self._deny_count], margins[0, self._deny_count :]
            if deny.size and deny.max() >= 0:
                row, rule = divmod(int(deny.argmax()), self._deny_count)
                passage = value[slice(*each.spans[row])]
                return Verdict(Outcome.BLOCKED, DENY_MATCH, self._rules[rule].name, float(scores[row, rule]), passage)
            if text.needs_allow and allow.size and allow.max() < 0:
                rule = self._deny_count + int(allow.argmax())
                verdict = Verdict(Outcome.BLOCKED, NO_ALLOW_MATCH, self._rules[rule].name, float(scores[0, rule]))
        return verdict

    async def close(self) -> None:
        await self._index.close()
