"""Picks the store that a config asks for."""

from semguard.config.vectordb import VectorDbSettings
from semguard.errors import import_extra
from semguard.stores.base import Store
from semguard.stores.memory import MemoryStore
from semguard.stores.remote import RemoteStore

# A strategy is also the name of its extra, and of its block under `vectordb`.
BACKENDS = {"redis": "semguard.stores.redis.backend", "pgvector": "semguard.stores.postgres.backend"}


def create_store(settings: VectorDbSettings) -> Store:
    """Does no I/O: a store connects when it is first used."""
    if settings.strategy == "memory":
        return MemoryStore()
    module = import_extra(BACKENDS[settings.strategy], settings.strategy)
    return RemoteStore(module.Backend(getattr(settings, settings.strategy)))
