"""Keeps rules' vectors for as long as a guard uses them, so that a reload embeds only what is new."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias
from weakref import WeakValueDictionary

from semguard.embeddings.base import Embedded, Embedder


@dataclass(eq=False)
class Remembered:
    embedded: Embedded


RuleVectors: TypeAlias = WeakValueDictionary[tuple[str, bool], Remembered]


class GuardEmbedder:
    """One guard's view of a shared embedder. It remembers only until `seal`, which comes before any request."""

    def __init__(self, embedder: Embedder, known: RuleVectors) -> None:
        self._embedder = embedder
        self._known: RuleVectors | None = known
        self._held: dict[tuple[str, bool], Remembered] = {}

    @property
    def identity(self) -> str:
        return self._embedder.identity

    def seal(self) -> None:
        self._known = None

    async def embed(self, texts: Sequence[str], *, passages: bool = False) -> list[Embedded]:
        known = self._known
        if known is None:
            return await self._embedder.embed(texts, passages=passages)
        for text in texts:
            if remembered := known.get((text, passages)):
                self._held[text, passages] = remembered
        if new := [text for text in dict.fromkeys(texts) if (text, passages) not in self._held]:
            for text, embedded in zip(new, await self._embedder.embed(new, passages=passages), strict=True):
                self._held[text, passages] = known[text, passages] = Remembered(embedded)
        return [self._held[text, passages].embedded for text in texts]

    async def close(self) -> None:
        """The embedder itself is closed with its last user."""
        self._held.clear()
