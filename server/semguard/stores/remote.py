"""What stores on a server have in common: naming, batching, healing and leases."""

import asyncio
import hashlib
import logging
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from semguard.embeddings.base import Matrix
from semguard.errors import SemguardError, describe
from semguard.stores.attempts import Background, SharedAttempt
from semguard.stores.base import check_queries, check_rules

logger = logging.getLogger(__name__)

# Part of every stored name, so that releases with different formats can share a server.
FORMAT = "v1"
LEASE_SECONDS = 30 * 60
RENEW_SECONDS = 5 * 60
# Small enough that a huge text leaves gaps for the calls beside it.
QUERIES_PER_TRIP = 64
BYTES_PER_WRITE = 1 << 19
HEALS_PER_SEARCH = 3
# Stands in for a timeout of 0: with none at all, a silent connection would never be replaced.
LONGEST_WAIT_SECONDS = 60


class RulesMissing(SemguardError):
    """A search could not prove that it saw every rule."""


@dataclass(frozen=True, slots=True, eq=False)
class RuleSet:
    """Vectors named by their content, so whoever writes under this name writes the same thing."""

    name: str
    vectors: Matrix

    @classmethod
    def of(cls, model: str, rules: Matrix) -> "RuleSet":
        check_rules(rules)
        vectors = np.ascontiguousarray(rules, dtype="<f4")
        digest = hashlib.sha256(f"{model}\0{vectors.shape[1]}\0".encode())
        digest.update(vectors.data)
        return cls(digest.hexdigest()[:32], vectors)

    @property
    def count(self) -> int:
        return len(self.vectors)

    @property
    def dimensions(self) -> int:
        return int(self.vectors.shape[1])

    def batches(self) -> Iterator[range]:
        """Positions, as many at a time as one write should carry."""
        size = min(256, max(1, BYTES_PER_WRITE // self.vectors[0].nbytes))
        return (range(start, min(start + size, self.count)) for start in range(0, self.count, size))


class StoredRules(Protocol):
    async def place(self) -> bool:
        """Renew the lease and write whatever is missing. True if anything was."""

    async def search(self, queries: Matrix, floor: float) -> Matrix:
        """As `Index.similarities`, for queries that are not zero. Raises `RulesMissing` where `place` may help."""


class Backend(Protocol):
    def stored(self, rules: RuleSet) -> StoredRules: ...

    async def sweep(self) -> None:
        """Remove what no lease holds."""

    async def close(self) -> None: ...


def seconds(milliseconds: float) -> float:
    return milliseconds / 1000 or LONGEST_WAIT_SECONDS


def one_line(message: str) -> str:
    """A server's own words, fit for a log."""
    return " ".join("".join(each if each.isprintable() else " " for each in message[:300]).split())


class RemoteIndex:
    def __init__(self, rules: RuleSet, stored: StoredRules, on_close: Callable[["RemoteIndex"], None]) -> None:
        self._rules, self._stored, self._on_close = rules, stored, on_close
        self._placing = SharedAttempt(self._place)
        self._was_placed = False

    async def place(self) -> None:
        await self._placing.run()

    async def _place(self) -> None:
        if await self._stored.place() and self._was_placed:
            logger.warning("the vector store had lost rules; they are written again", extra={"set": self._rules.name})
        self._was_placed = True

    async def similarities(self, queries: Matrix, floor: float) -> Matrix:
        check_queries(queries, self._rules.dimensions)
        found = np.zeros((len(queries), self._rules.count), dtype=np.float32)
        # A server cannot take the cosine of a zero vector; in memory it comes out as 0.
        searchable = np.flatnonzero(queries.any(axis=1))
        for start in range(0, len(searchable), QUERIES_PER_TRIP):
            rows = searchable[start : start + QUERIES_PER_TRIP]
            found[rows] = await self._search(queries[rows], floor)
        return found

    async def _search(self, queries: Matrix, floor: float) -> Matrix:
        for _ in range(HEALS_PER_SEARCH):
            try:
                return await self._stored.search(queries, floor)
            except RulesMissing:
                await self.place()
        return await self._stored.search(queries, floor)

    async def close(self) -> None:
        """The vectors stay until their lease ends, because other replicas may be using them."""
        self._on_close(self)
        await self._placing.cancel()


class RemoteStore:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._indexes: set[RemoteIndex] = set()
        self._background = Background()
        self._upkeep: asyncio.Task[None] | None = None

    async def index(self, model: str, rules: Matrix) -> RemoteIndex:
        rule_set = await asyncio.to_thread(RuleSet.of, model, rules)
        index = RemoteIndex(rule_set, self._backend.stored(rule_set), self._indexes.discard)
        try:
            await index.place()
        except BaseException:
            await index.close()
            raise
        self._indexes.add(index)
        self._upkeep = self._upkeep or self._background.start(self._keep_up())
        return index

    async def _keep_up(self) -> None:
        while True:
            await _logging_failure(self._backend.sweep(), "could not remove unused rules from the vector store")
            await asyncio.sleep(RENEW_SECONDS)
            for index in list(self._indexes):
                if index in self._indexes:
                    await _logging_failure(index.place(), "could not renew the rules in the vector store")

    async def close(self) -> None:
        await self._background.cancel()
        for index in list(self._indexes):
            await index.close()
        await self._backend.close()


async def _logging_failure(chore: Awaitable[None], message: str) -> None:
    try:
        await chore
    except Exception as error:
        logger.warning(message, extra={"detail": describe(error)})
