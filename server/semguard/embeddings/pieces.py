"""Cutting text for models that take only so much at a time, and joining the pieces' vectors again."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from itertools import accumulate

import numpy as np

from semguard.embeddings.base import Embedded, Matrix, unit_rows

# A passage is two neighbouring blocks, about 100 English words. Bytes follow tokens across scripts; characters do not.
_BLOCK_BYTES = 256
PASSAGE_BYTES = 2 * _BLOCK_BYTES
_INLINE_CHARACTERS = 100_000


def cut(text: str, max_bytes: int) -> list[str]:
    """Pieces that add up to the text and are at most this long in UTF-8, cut before a space where there is one."""
    data, start, pieces = text.encode(), 0, []
    while len(data) - start > max_bytes:
        end, earliest = start + max_bytes, start + max_bytes // 2
        space = max(data.rfind(b" ", earliest, end + 1), data.rfind(b"\n", earliest, end + 1))
        if space > start:
            end = space
        while data[end] & 0xC0 == 0x80:
            end -= 1
        pieces.append(data[start:end].decode())
        start = end
    return [*pieces, data[start:].decode()]


def pool(vectors: Sequence[Matrix], weights: Sequence[int]) -> Matrix:
    """One unit vector for the pieces of a text, each counting by its length."""
    pooled: Matrix = unit_rows(np.array([weights], np.float32) @ np.stack(vectors))[0]
    return pooled


async def embed_spans(
    texts: Sequence[str], passages: bool, vectors_of: Callable[[list[str]], Awaitable[list[Matrix]]]
) -> list[Embedded]:
    """Embed texts and their passages through a function that gives a unit vector for each string, however long."""

    def plan() -> tuple[list[list[tuple[int, int]]], list[str]]:
        spans = [[(0, len(text)), *(_passage_spans(text) if passages else ())] for text in texts]
        strings = (text[start:end] for text, each in zip(texts, spans, strict=True) for start, end in each)
        return spans, list(dict.fromkeys(strings))

    spans, strings = await asyncio.to_thread(plan) if sum(map(len, texts)) > _INLINE_CHARACTERS else plan()
    vectors = dict(zip(strings, await vectors_of(strings), strict=True))
    return [
        Embedded(np.stack([vectors[text[start:end]] for start, end in each]), each)
        for text, each in zip(texts, spans, strict=True)
    ]


def _passage_spans(text: str) -> list[tuple[int, int]]:
    edges = [0, *accumulate(map(len, cut(text, _BLOCK_BYTES)))]
    if len(edges) <= 3:
        return []
    return [(start, end) for start, end in zip(edges, edges[2:], strict=False) if not text[start:end].isspace()]
