"""What every embedder takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[np.float32]


@dataclass(frozen=True, slots=True)
class Embedded:
    """One text as unit vectors: row 0 is the whole text, and any further rows are overlapping passages."""

    vectors: Matrix
    # The (start, end) characters of the text that each row covers.
    spans: Sequence[tuple[int, int]]


class Embedder(Protocol):
    @property
    def identity(self) -> str:
        """Differs whenever vectors would: it keys stored vectors and ties a calibration to its model."""

    async def embed(self, texts: Sequence[str], *, passages: bool = False) -> list[Embedded]:
        """Embed every character of each text, or raise. Never blocks the event loop for long."""

    async def close(self) -> None: ...


def unit_rows(vectors: Matrix) -> Matrix:
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    scaled: Matrix = vectors / np.maximum(lengths, np.float32(1e-12))[:, None]
    return scaled
