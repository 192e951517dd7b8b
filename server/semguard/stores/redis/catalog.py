"""The search indexes on a server, which all rule sets and replicas share."""

import logging
import re
from contextlib import suppress

from semguard.errors import SemguardError
from semguard.stores.redis.connection import Refused
from semguard.stores.redis.layout import Layout, is_our_index, lease_key, lease_milliseconds
from semguard.stores.redis.pool import Pool

logger = logging.getLogger(__name__)

TOO_MANY_INDEXES = re.compile(r"number of indexes", re.IGNORECASE)


class Catalog:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._is_detected = False
        self.is_valkey = False

    async def lease(self, layout: Layout) -> bool:
        """Hold the index that these rules need. True if it had to be made."""
        # A command with a key goes first: it leads to the right Cluster node, which FT commands do not.
        key = lease_key(layout.index)
        if await self._pool.run([("PEXPIRE", key, lease_milliseconds())]) != [1]:
            await self._pool.run([("SET", key, 1, "PX", lease_milliseconds())])
        if not self._is_detected:
            await self._detect()
        if layout.index in await self._names():
            return False
        with suppress(Refused):
            await self.sweep()
        await self._create(layout)
        return True

    async def _detect(self) -> None:
        with suppress(Refused):
            [info] = await self._pool.run([("INFO", "server")])
            fields = dict(line.partition(":")[::2] for line in info.decode(errors="replace").splitlines())
            self.is_valkey = fields.get("server_name") == "valkey" or "valkey_version" in fields
            server = "valkey" if self.is_valkey else "redis"
            logger.info("found the vector store", extra={"server": server, "version": fields.get(f"{server}_version")})
        self._is_detected = True

    async def _names(self) -> list[str]:
        try:
            [names] = await self._pool.run([("FT._LIST",)])
        except Refused as error:
            if "unknown command" not in error.reason.lower():
                raise
            if self.is_valkey:
                raise SemguardError("this Valkey server has no vector search: load the valkey-search module") from None
            raise SemguardError("this Redis server has no vector search: use Redis 8, or load RediSearch") from None
        return [name.decode(errors="replace") for name in names]

    async def _create(self, layout: Layout) -> None:
        try:
            await self._pool.run([layout.create_index()])
        except Refused as error:
            if layout.index in await self._names():
                return  # Another replica was quicker.
            if TOO_MANY_INDEXES.search(error.reason):
                raise SemguardError(
                    f"the server has no room for the search index {layout.index} (MemoryDB and ElastiCache allow 10): "
                    "find an unused one with FT._LIST and remove it with FT.DROPINDEX"
                ) from None
            if "db != 0" in error.reason:
                raise SemguardError("Redis searches only database 0: set vectordb.redis.database to 0") from None
            raise

    async def sweep(self) -> None:
        """Rules expire by themselves; an index does not."""
        for index in filter(is_our_index, await self._names()):
            if await self._pool.run([("EXISTS", lease_key(index))]) == [0]:
                try:
                    await self._pool.run([("FT.DROPINDEX", index)])
                except Refused:
                    if index in await self._names():
                        raise
