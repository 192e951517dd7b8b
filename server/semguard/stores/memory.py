"""Rule vectors in a NumPy matrix."""

import asyncio

import numpy as np

from semguard.embeddings.base import Matrix
from semguard.stores.base import check_queries, check_rules

# A few milliseconds of work: anything longer would stall the calls beside it.
MOST_PRODUCTS_ON_THE_LOOP = 100_000_000


class MemoryIndex:
    def __init__(self, rules: Matrix) -> None:
        check_rules(rules)
        self._columns = np.ascontiguousarray(rules.T)

    async def similarities(self, queries: Matrix, floor: float) -> Matrix:
        check_queries(queries, len(self._columns))
        if len(queries) * self._columns.size > MOST_PRODUCTS_ON_THE_LOOP:
            return await asyncio.to_thread(self._multiply, queries)
        return self._multiply(queries)

    def _multiply(self, queries: Matrix) -> Matrix:
        return queries @ self._columns

    async def close(self) -> None:
        pass


class MemoryStore:
    async def index(self, model: str, rules: Matrix) -> MemoryIndex:
        return MemoryIndex(rules)

    async def close(self) -> None:
        pass
