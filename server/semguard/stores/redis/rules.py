"""One rule set in Redis: writing it, and searching it with proof that all of it was there."""

import asyncio
import logging
import time
from typing import Any

import numpy as np

from semguard.embeddings.base import Matrix
from semguard.errors import SemguardError
from semguard.stores import remote
from semguard.stores.redis.catalog import Catalog
from semguard.stores.redis.connection import Command, Refused
from semguard.stores.redis.layout import Layout, lease_milliseconds
from semguard.stores.redis.pool import Pool
from semguard.stores.remote import RuleSet, RulesMissing

logger = logging.getLogger(__name__)

FEWEST_NEIGHBOURS = 8
# Bounds how long one reply holds the server and the event loop.
NEIGHBOURS_PER_TRIP = 16_384
INDEXING_WAIT_SECONDS = 1.0
REPLICA_REST_SECONDS = 5.0


class RedisRules:
    def __init__(self, rules: RuleSet, catalog: Catalog, primary: Pool, replica: Pool | None) -> None:
        self._rules, self._catalog, self._primary, self._replica = rules, catalog, primary, replica
        self._layout = Layout(rules)
        self._count: Command = ()
        self._neighbours = FEWEST_NEIGHBOURS
        self._replica_rests_until = 0.0

    async def place(self) -> bool:
        changed = await self._catalog.lease(self._layout)
        self._count = self._count or await self._choose_count()
        changed |= await self._write_missing()
        if not await self._is_indexed_soon():
            # The keys exist but are damaged, or the server is slow to rebuild its index from them.
            for positions in self._rules.batches():
                await self._primary.run(self._layout.write(positions))
            if not await self._is_indexed_soon():
                await self._primary.run([self._count])  # The server's own error, if it has one, says more.
                raise SemguardError("Redis does not keep all of the rules: check its 'maxmemory' and eviction policy")
            changed = True
        return await self._renew(changed) or changed

    async def _choose_count(self) -> Command:
        by_tag, by_vector = self._layout.count(by_tag=True), self._layout.count(by_tag=False)
        if self._catalog.is_valkey:
            return by_vector
        try:
            await self._primary.run([by_tag])
        except Refused:
            # Memorystore calls itself Redis, and searches as valkey-search does.
            await self._primary.run([by_vector])
            return by_vector
        return by_tag

    async def _write_missing(self) -> bool:
        wrote = False
        for positions in self._rules.batches():
            if await self._primary.run([("EXISTS", *self._layout.keys(positions))]) != [len(positions)]:
                await self._primary.run(self._layout.write(positions))
                wrote = True
        return wrote

    async def _is_indexed_soon(self) -> bool:
        deadline = time.monotonic() + INDEXING_WAIT_SECONDS
        while time.monotonic() < deadline:
            try:
                if self._is_full(*await self._primary.run([self._count])):
                    return True
            except Refused:
                pass  # Some servers refuse searches while they build an index.
            else:
                if await self._write_missing():
                    continue
            await asyncio.sleep(0.02)
        return False

    def _is_full(self, reply: Any) -> bool:
        return isinstance(reply, list) and reply[:1] == [self._rules.count]

    async def _renew(self, changed: bool) -> bool:
        """True if the stamp was lost. It is renewed last, so its age shows if another replica has just done this."""
        [left] = await self._primary.run([("PTTL", self._layout.stamp)])
        if not changed and left > lease_milliseconds() - remote.RENEW_SECONDS * 1000 / 2:
            return False
        for positions in self._rules.batches():
            await self._primary.run([("PEXPIRE", key, lease_milliseconds()) for key in self._layout.keys(positions)])
        if await self._primary.run([("PEXPIRE", self._layout.stamp, lease_milliseconds())]) == [1]:
            return False
        await self._primary.run([self._layout.new_stamp()])
        return True

    async def search(self, queries: Matrix, floor: float) -> Matrix:
        if self._replica and time.monotonic() >= self._replica_rests_until:
            try:
                return await self._search(self._replica, queries, floor)
            except SemguardError as error:
                self._replica_rests_until = time.monotonic() + REPLICA_REST_SECONDS
                logger.warning("searching the Redis primary in place of a replica", extra={"detail": str(error)})
        return await self._search(self._primary, queries, floor)

    async def _search(self, pool: Pool, queries: Matrix, floor: float) -> Matrix:
        """valkey-search has no range query, so ask for more neighbours until the farthest is below the floor."""
        total = self._rules.count
        found = np.full((len(queries), total), -np.inf, dtype=np.float32)
        rows, neighbours, most_matches = np.arange(len(queries)), min(self._neighbours, total), 0
        while len(rows):
            step = max(1, NEIGHBOURS_PER_TRIP // neighbours)
            unfinished = []
            for start in range(0, len(rows), step):
                part = rows[start : start + step]
                positions, similarities = await self._nearest(pool, queries[part], neighbours)
                found[part[:, None], positions] = similarities
                matches = (similarities >= floor).sum(axis=1)
                most_matches = max(most_matches, int(matches.max()))
                unfinished.append(part[matches == neighbours])
            if neighbours == total:
                break
            rows, neighbours = np.concatenate(unfinished), min(neighbours * 8, total)
        # Start the next search wide enough to need one trip, and narrow slowly.
        self._neighbours = max(FEWEST_NEIGHBOURS, 2 * most_matches, self._neighbours * 31 // 32)
        return found

    async def _nearest(self, pool: Pool, queries: Matrix, neighbours: int) -> tuple[np.ndarray[Any, Any], Matrix]:
        # Other clients' commands can run between ours. Full counts on both sides rule out a loss and a half-built
        # index; an unchanged stamp rules out a loss that another replica repaired in between.
        stamp: Command = ("GET", self._layout.stamp)
        try:
            stamp_before, count_before, *results, count_after, stamp_after = await pool.run(
                [stamp, self._count, *self._layout.nearest(queries, neighbours), self._count, stamp]
            )
        except Refused as error:
            raise RulesMissing(str(error)) from None
        is_unchanged = stamp_before is not None and stamp_before == stamp_after
        if not (is_unchanged and self._is_full(count_before) and self._is_full(count_after)):
            raise RulesMissing("Redis did not hold all of the rules throughout a search")
        return self._read(results, neighbours)

    def _read(self, results: list[Any], neighbours: int) -> tuple[np.ndarray[Any, Any], Matrix]:
        """Each result is a count, then a key and its ["distance", value] for each neighbour, in no fixed order."""
        start, shape = len(self._layout.key_prefix), (len(results), neighbours)
        try:
            positions = np.array([[int(key[start:]) for key in result[1::2]] for result in results])
            distances = np.array([[float(fields[1]) for fields in result[2::2]] for result in results])
        except (TypeError, ValueError, IndexError):
            pass
        else:
            if positions.shape == distances.shape == shape and np.isfinite(distances).all():
                return positions, (1 - distances).astype(np.float32)
        raise RulesMissing("Redis answered a search with fewer rules than it was asked for")
