"""The semantic guard."""

from collections.abc import Sequence

import numpy as np

from semguard.config.plugins import PromptGuardSettings, ResponseGuardSettings
from semguard.embeddings.base import Embedder
from semguard.guards.base import ALLOWED, DENY_MATCH, NO_ALLOW_MATCH, Outcome, Side, Text, Verdict
from semguard.stores.base import Index, Store


class SemanticGuard:
    _index: Index

    def __init__(self, settings: PromptGuardSettings | ResponseGuardSettings, embedder: Embedder, store: Store) -> None:
        self._embedder, self._store = embedder, store
        self._rules = settings.rules.deny + settings.rules.allow
        self._deny_count = len(settings.rules.deny)
        fallback = settings.threshold
        if fallback is None:
            fallback = 0.75 if settings.embeddings is None else 0.5
        distances = np.array([fallback if rule.threshold is None else rule.threshold for rule in self._rules])
        self._floors = 1 - (distances**2 / 2 if settings.vectordb.distance_metric == "euclidean" else distances)
        self._passages = settings.scan == "passages" if settings.scan else settings.threshold is None

    async def start(self) -> None:
        embedded = await self._embedder.embed([rule.text for rule in self._rules])
        self._index = await self._store.index(self._embedder.identity, np.stack([e.vectors[0] for e in embedded]))

    async def check(self, texts: Sequence[Text], side: Side) -> Verdict:
        verdict = ALLOWED
        embedded = await self._embedder.embed([text.value for text in texts], passages=self._passages)
        for text, each in zip(texts, embedded, strict=True):
            margins = await self._index.similarities(each.vectors, float(self._floors.min())) - self._floors
            deny, allow = margins[:, : self._deny_count], margins[0, self._deny_count :]
            if deny.size and deny.max() >= 0:
                return Verdict(Outcome.BLOCKED, DENY_MATCH)
            if text.needs_allow and allow.size and allow.max() < 0:
                verdict = Verdict(Outcome.BLOCKED, NO_ALLOW_MATCH)
        return verdict

    async def close(self) -> None:
        await self._index.close()
