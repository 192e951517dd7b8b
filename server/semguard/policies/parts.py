"""Builds a plugin's guard from an embedder and a store, reusing whatever has the same settings."""

import asyncio
from collections.abc import Hashable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial

from semguard.config.files import stamp
from semguard.config.locations import CALIBRATION, MODEL_FOLDER, named_paths
from semguard.config.plugins import AwsGuardSettings, PluginSettings, PromptGuardSettings, ResponseGuardSettings
from semguard.embeddings.base import Embedder
from semguard.embeddings.factory import create_embedder
from semguard.embeddings.static import StaticEmbedder
from semguard.errors import SemguardError
from semguard.guards.base import Guard
from semguard.guards.semantic.guard import SemanticGuard
from semguard.policies.pool import Pool
from semguard.policies.rule_cache import GuardEmbedder, RuleVectors
from semguard.stores.base import Store
from semguard.stores.factory import create_store

# A start that hangs has to end, so that it is reported and tried again.
START_SECONDS = 30.0
START_SECONDS_PER_RULE = 0.1


@dataclass
class SharedGuard:
    guard: Guard
    start_seconds: float
    embedder: GuardEmbedder | None = None
    started: bool = False

    async def start(self) -> None:
        if self.started:
            return
        try:
            async with asyncio.timeout(self.start_seconds):
                await self.guard.start()
        except TimeoutError:
            raise SemguardError("timed out waiting for its provider or its store") from None
        self.started = True
        if self.embedder:
            self.embedder.seal()


@dataclass(frozen=True)
class _Keys:
    """Equal for two plugins that can share the thing. A file counts by its state, not only by its name."""

    guard: Hashable
    embedder: Hashable = None
    store: Hashable = None


def _keys(settings: PluginSettings) -> _Keys:
    if isinstance(settings, AwsGuardSettings):
        return _Keys(settings)
    paths = dict(named_paths(settings))
    folder, calibration = paths.pop(MODEL_FOLDER, None), paths.pop(CALIBRATION, None)
    model_files = sorted([*folder.glob("*"), *folder.glob("[!.]*/*")]) if folder else []
    embedder = "embedder", settings.embeddings, settings.vectordb.dimensions, *map(stamp, model_files)
    store = "store", settings.vectordb.model_copy(update={"threshold": None}), *map(stamp, paths.values())
    return _Keys((settings, calibration and stamp(calibration), embedder, store), embedder, store)


async def borrow_guard(pool: Pool, settings: PluginSettings, stack: AsyncExitStack) -> SharedGuard:
    """The guard for these settings, which may not have started yet; `stack` gives it back."""
    keys = await asyncio.to_thread(_keys, settings)
    if isinstance(settings, AwsGuardSettings):
        return await stack.enter_async_context(pool.borrow(keys.guard, partial(_aws_guard, settings)))
    return await stack.enter_async_context(pool.borrow(keys.guard, partial(_semantic_guard, pool, settings, keys)))


async def _aws_guard(settings: AwsGuardSettings, cleanup: AsyncExitStack) -> SharedGuard:
    def create() -> Guard:
        from semguard.guards.bedrock.guard import BedrockGuard

        return BedrockGuard(settings)

    guard = await asyncio.to_thread(create)
    cleanup.push_async_callback(guard.close)
    return SharedGuard(guard, START_SECONDS)


# Constructors import libraries and read model files, so they run off the event loop.
async def _semantic_guard(
    pool: Pool, settings: PromptGuardSettings | ResponseGuardSettings, keys: _Keys, cleanup: AsyncExitStack
) -> SharedGuard:
    async def make_embedder(its_cleanup: AsyncExitStack) -> tuple[Embedder, RuleVectors]:
        embedder = await asyncio.to_thread(create_embedder, settings.embeddings, settings.vectordb.dimensions)
        its_cleanup.push_async_callback(embedder.close)
        return embedder, RuleVectors()

    async def make_store(its_cleanup: AsyncExitStack) -> Store:
        store = await asyncio.to_thread(create_store, settings.vectordb)
        its_cleanup.push_async_callback(store.close)
        return store

    embedder, known = await cleanup.enter_async_context(pool.borrow(keys.embedder, make_embedder))
    store = await cleanup.enter_async_context(pool.borrow(keys.store, make_store))
    # The guard needs a static model as itself, and its table lookups are not worth remembering.
    remembering = None if isinstance(embedder, StaticEmbedder) else GuardEmbedder(embedder, known)
    guard = SemanticGuard(settings, remembering or embedder, store)
    cleanup.push_async_callback(guard.close)
    rules = len(settings.rules.deny) + len(settings.rules.allow)
    return SharedGuard(guard, START_SECONDS + START_SECONDS_PER_RULE * rules, remembering)
