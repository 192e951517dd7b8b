"""A Redis or Valkey deployment, as `RemoteStore` uses it."""

from semguard.config.vectordb import RedisSettings
from semguard.stores.redis.catalog import Catalog
from semguard.stores.redis.discovery import Discovery
from semguard.stores.redis.login import Login
from semguard.stores.redis.pool import Pool
from semguard.stores.redis.rules import RedisRules
from semguard.stores.remote import RuleSet


class Backend:
    def __init__(self, settings: RedisSettings) -> None:
        discovery = Discovery(settings)
        self._login = Login(settings)
        self._primary = Pool(settings, discovery, self._login, "master")
        self._replica = None
        if discovery.uses_sentinel and settings.sentinel_role in ("slave", "any"):
            self._replica = Pool(settings, discovery, self._login, settings.sentinel_role)
        self._catalog = Catalog(self._primary)

    def stored(self, rules: RuleSet) -> RedisRules:
        return RedisRules(rules, self._catalog, self._primary, self._replica)

    async def sweep(self) -> None:
        await self._catalog.sweep()

    async def close(self) -> None:
        await self._primary.close()
        if self._replica:
            await self._replica.close()
        await self._login.close()
