"""Picks the store that a config asks for."""

from semguard.config.vectordb import VectorDbSettings
from semguard.errors import SemguardError
from semguard.stores.base import Store
from semguard.stores.memory import MemoryStore


def create_store(settings: VectorDbSettings) -> Store:
    if settings.strategy == "memory":
        return MemoryStore()
    raise SemguardError(f"vectordb.strategy '{settings.strategy}' is not supported")
