"""A static model: a text's vector is the sum of its tokens' rows."""

import asyncio
import string
from collections.abc import Iterator, Sequence
from importlib.metadata import distribution
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import load_file
from tokenizers import Tokenizer, pre_tokenizers

from semguard.embeddings.base import Embedded, Embedder, Matrix, unit_rows
from semguard.embeddings.normalise import PARAGRAPH_BREAK
from semguard.embeddings.pieces import cut

BUNDLED_IDENTITY = "wordllama/l2_supercat_256"

# A passage is a paragraph, or two neighbouring blocks of a longer one.
_BLOCK_TOKENS = 48
_SHORTEST_PARAGRAPH = 100
# The next three bound the memory, and the time on the event loop, that any text can take.
_TOKENISE_BYTES = 32 << 10
_PASSAGES_AT_ONCE = 24
_INLINE_CHARACTERS = 24 << 10
_PUNCTUATION_TO_SPACES = bytes.maketrans(string.punctuation.encode(), b" " * len(string.punctuation))
# Asks for the topical reading, as a task prefix does with a transformer. Being text, it passes through caches intact.
_TOPICAL_PREFIX = "\x01"


class Topical:
    """A static model reading for the topic: it skips punctuation, and a repeated word counts for less."""

    def __init__(self, static: Embedder) -> None:
        self.identity = f"{static.identity}/topical"
        self._static = static

    async def embed(self, texts: Sequence[str], *, passages: bool = False) -> list[Embedded]:
        return await self._static.embed([_TOPICAL_PREFIX + text for text in texts], passages=passages)

    async def close(self) -> None:
        pass


class StaticEmbedder:
    def __init__(self, weights: Path, tokenizer: Path, identity: str, by_word: bool = False) -> None:
        """`by_word` is for a SentencePiece vocabulary in which no token spans two words."""
        self.identity = identity
        self._rows = _as_integers(next(iter(load_file(weights).values())))
        loaded = Tokenizer.from_file(str(tokenizer))
        if by_word:
            # The same tokens, four times as fast: the tokenizer remembers words, but never sees a paragraph twice.
            loaded.pre_tokenizer = pre_tokenizers.Split("▁", "merged_with_next")
        self._tokenizer = loaded.compile()

    @classmethod
    def bundled(cls) -> Self:
        # Importing wordllama would start its loader, which tries a download.
        root = Path(str(distribution("wordllama").locate_file("wordllama")))
        return cls(
            root / "weights/l2_supercat_256.safetensors",
            root / "tokenizers/l2_supercat_tokenizer_config.json",
            BUNDLED_IDENTITY,
            by_word=True,
        )

    async def embed(self, texts: Sequence[str], *, passages: bool = False) -> list[Embedded]:
        if sum(map(len, texts)) > _INLINE_CHARACTERS:
            return await asyncio.to_thread(lambda: [self._embed(text, passages) for text in texts])
        return [self._embed(text, passages) for text in texts]

    async def close(self) -> None:
        pass

    def _embed(self, text: str, passages: bool) -> Embedded:
        topical, text = text.startswith(_TOPICAL_PREFIX), text.removeprefix(_TOPICAL_PREFIX)
        ids: list[int] = []
        # The tokens and the characters of each passage.
        found: dict[tuple[int, int], tuple[int, int]] = {}
        for start, end in _paragraphs(text):
            first = len(ids)
            self._tokenise(text[start:end], topical, ids)
            if passages and (count := len(ids) - first):
                for left, right in _windows(count):
                    span = start + (end - start) * left // count, start + (end - start) * right // count
                    found[first + left, first + right] = span
        found.pop((0, len(ids)), None)
        tokens, ranges = np.array(ids, np.int32), [(0, len(ids)), *found]
        batches = range(0, len(ranges), _PASSAGES_AT_ONCE)
        sums = np.concatenate([self._pool(tokens, ranges[at : at + _PASSAGES_AT_ONCE], topical) for at in batches])
        # Where the model knows no token the sum is zero, which has no direction and which stores refuse.
        sums[:, 0] += 1e-6
        return Embedded(unit_rows(sums), [(0, len(text)), *found.values()])

    def _tokenise(self, paragraph: str, topical: bool, ids: list[int]) -> None:
        words = paragraph.replace(PARAGRAPH_BREAK, " ")
        if topical:
            words = b" ".join(words.encode().translate(_PUNCTUATION_TO_SPACES).split()).decode() or words
        for piece in cut(words, _TOKENISE_BYTES) if 4 * len(words) > _TOKENISE_BYTES else (words,):
            # "<s>" in a user's text is text, not a signal to the model.
            ids += self._tokenizer.encode(
                piece.strip(), add_special_tokens=False, encode_special_tokens=True, padding=None, truncation=None
            ).ids

    def _pool(self, tokens: NDArray[np.int32], ranges: list[tuple[int, int]], topical: bool) -> Matrix:
        """The sum of each range of tokens, reading each distinct token's row once."""
        first, last = min(ranges)[0], max(end for _, end in ranges)
        distinct, places = np.unique(tokens[first:last], return_inverse=True)
        counts = np.array(
            [np.bincount(places[start - first : end - first], minlength=len(distinct)) for start, end in ranges],
            np.float32,
        )
        if topical:
            np.sqrt(counts, out=counts)
        sums: Matrix = counts @ self._rows.take(distinct, axis=0).astype(np.float32)
        return sums


def _as_integers(weights: NDArray[np.floating]) -> NDArray[np.int16]:
    """Half the memory of float32, and far quicker to widen than float16. Unit vectors do not keep the scale."""
    parts = [slice(start, start + 1024) for start in range(0, len(weights), 1024)]
    largest = max(float(np.abs(weights[part].astype(np.float32)).max()) for part in parts) or 1.0
    rows = np.empty(weights.shape, np.int16)
    for part in parts:
        rows[part] = np.rint(weights[part].astype(np.float32) * (32767 / largest))
    return rows


def _paragraphs(text: str) -> Iterator[tuple[int, int]]:
    """Spans that cover the text. A heading or other short paragraph is joined to its neighbour."""
    start, limit = 0, max(0, len(text) - _SHORTEST_PARAGRAPH)
    while (end := text.find(PARAGRAPH_BREAK, start + _SHORTEST_PARAGRAPH, limit)) >= 0:
        yield start, end
        start = end + len(PARAGRAPH_BREAK)
    yield start, len(text)


def _windows(count: int) -> Iterator[tuple[int, int]]:
    """A paragraph of this many tokens, then its overlapping windows."""
    yield 0, count
    blocks = -(-count // _BLOCK_TOKENS)
    for block in range(blocks - 1 if blocks > 2 else 0):
        yield block * count // blocks, (block + 2) * count // blocks
