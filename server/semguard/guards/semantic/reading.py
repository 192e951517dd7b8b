"""Normalises and embeds texts, a bounded amount at a time."""

import asyncio
from collections.abc import AsyncGenerator, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from semguard.embeddings.base import Embedded, Embedder, Matrix, unit_rows
from semguard.embeddings.normalise import locate, normalise
from semguard.embeddings.static import BUNDLED_IDENTITY, Topical

# A few milliseconds of work with a static model. The event loop runs between batches.
BATCH_CHARACTERS = 32 << 10
_BATCH_TEXTS = 64
# Slices of a longer text share more than a passage, so that none is cut in two.
_OVERLAP_CHARACTERS = 1024


@dataclass(slots=True)
class Reading:
    """A text, or one slice of a long one, as vectors."""

    # The text's place among those read.
    position: int
    text: str
    start: int
    end: int
    embedded: dict[Embedder, Embedded]

    @property
    def whole(self) -> bool:
        """Whether row 0 stands for the whole text. Each text has one such reading, its last."""
        return self.end - self.start == len(self.text)

    def span(self, embedder: Embedder, row: int) -> tuple[int, int]:
        """The characters of the text, as it was written, that a row covers."""
        if row == 0:
            return self.start, self.end
        start, end = locate(self.text[self.start : self.end], *self.embedded[embedder].spans[row])
        return self.start + start, self.start + end


def topical(embedder: Embedder) -> Embedder:
    """The embedder for automatic and calibrated thresholds, which need not keep Kong's plain distances."""
    return Topical(embedder) if embedder.identity == BUNDLED_IDENTITY else embedder


async def read(texts: Sequence[str], embedders: Mapping[Embedder, bool]) -> AsyncGenerator[list[Reading]]:
    """Embed the texts with each embedder, which is mapped to whether it should give passages."""
    sums: dict[Embedder, Matrix] = {}
    for number, batch in enumerate(_batches(texts)):
        if number:
            await asyncio.sleep(0)
        normalised = [normalise(reading.text[reading.start : reading.end]) for reading in batch]
        for embedder, passages in embedders.items():
            for reading, embedded in zip(batch, await embedder.embed(normalised, passages=passages), strict=True):
                reading.embedded[embedder] = embedded
        for reading in [reading for reading in batch if not reading.whole]:
            for embedder, embedded in reading.embedded.items():
                sums[embedder] = sums.get(embedder, 0) + embedded.vectors[:1] * embedded.spans[0][1]
            if reading.end == len(reading.text):
                whole = {
                    embedder: Embedded(unit_rows(sums.pop(embedder)), [(0, reading.end)]) for embedder in embedders
                }
                batch.append(Reading(reading.position, reading.text, 0, reading.end, whole))
        yield batch


async def read_whole(texts: Sequence[str], embedder: Embedder) -> Matrix:
    """One vector for each text."""
    vectors = {}
    async for batch in read(texts, {embedder: False}):
        vectors.update({each.position: each.embedded[embedder].vectors[0] for each in batch if each.whole})
    return np.stack([vectors[position] for position in range(len(texts))])


def _batches(texts: Sequence[str]) -> Iterator[list[Reading]]:
    batch: list[Reading] = []
    size = 0
    for position, text in enumerate(texts):
        for start, end in _slices(text):
            if batch and (size + end - start > BATCH_CHARACTERS or len(batch) == _BATCH_TEXTS):
                yield batch
                batch, size = [], 0
            batch.append(Reading(position, text, start, end, {}))
            size += end - start
    if batch:
        yield batch


def _slices(text: str) -> Iterator[tuple[int, int]]:
    start = 0
    while len(text) - start > BATCH_CHARACTERS:
        yield start, start + BATCH_CHARACTERS
        start += BATCH_CHARACTERS - _OVERLAP_CHARACTERS
    yield start, len(text)
