"""Rule vectors in a NumPy matrix."""

import numpy as np

from semguard.embeddings.base import Matrix


class MemoryIndex:
    def __init__(self, rules: Matrix) -> None:
        self._columns = np.ascontiguousarray(rules.T)

    async def similarities(self, queries: Matrix, floor: float) -> Matrix:
        return queries @ self._columns

    async def close(self) -> None:
        pass


class MemoryStore:
    async def index(self, model: str, rules: Matrix) -> MemoryIndex:
        return MemoryIndex(rules)

    async def close(self) -> None:
        pass
