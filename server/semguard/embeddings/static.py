"""A static model: a text's vector is the mean of its tokens' rows."""

from collections.abc import Sequence
from importlib.metadata import distribution
from pathlib import Path
from typing import Self

import numpy as np
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from semguard.embeddings.base import Embedded, unit_rows

_STRIDE_TOKENS = 64


class StaticEmbedder:
    def __init__(self, weights: Path, tokenizer: Path, identity: str) -> None:
        self.identity = identity
        self._rows = next(iter(load_file(weights).values())).astype(np.float32)
        self._tokenizer = Tokenizer.from_file(str(tokenizer)).compile()

    @classmethod
    def bundled(cls) -> Self:
        # Importing wordllama would start its loader, which tries a download.
        root = Path(str(distribution("wordllama").locate_file("wordllama")))
        return cls(
            root / "weights/l2_supercat_256.safetensors",
            root / "tokenizers/l2_supercat_tokenizer_config.json",
            "wordllama/l2_supercat_256",
        )

    async def embed(self, texts: Sequence[str], *, passages: bool = False) -> list[Embedded]:
        return [self._embed(text, passages) for text in texts]

    async def close(self) -> None:
        pass

    def _embed(self, text: str, passages: bool) -> Embedded:
        ids = self._tokenizer.encode(text, add_special_tokens=False, padding=None, truncation=None).ids
        starts = range(0, len(ids), _STRIDE_TOKENS)
        blocks = np.add.reduceat(self._rows[ids], starts)
        vectors, spans = blocks.sum(axis=0, keepdims=True), [(0, len(text))]
        if passages and len(blocks) > 2:
            vectors = np.concatenate([vectors, blocks[:-1] + blocks[1:]])
            edges = [start * len(text) // len(ids) for start in starts] + [len(text)]
            spans += zip(edges, edges[2:], strict=False)
        return Embedded(unit_rows(vectors), spans)
