"""One config with a running guard for each of its plugins."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from semguard.config.model import Config, Plugin
from semguard.config.plugins import AwsGuardSettings
from semguard.embeddings.factory import create_embedder
from semguard.guards.base import Guard
from semguard.guards.semantic.guard import SemanticGuard
from semguard.stores.factory import create_store


@dataclass(frozen=True, eq=False)
class PolicySet:
    config: Config
    guards: dict[Plugin, Guard]


@asynccontextmanager
async def open_policies(config: Config) -> AsyncIterator[PolicySet]:
    """Start every guard of a config once, for commands that do not reload."""
    async with AsyncExitStack() as stack:
        guards: dict[Plugin, Guard] = {}
        for plugin in config.plugins:
            settings = plugin.settings
            if isinstance(settings, AwsGuardSettings):
                from semguard.guards.bedrock.guard import BedrockGuard

                guards[plugin] = BedrockGuard(settings)
                stack.push_async_callback(guards[plugin].close)
                await guards[plugin].start()
                continue
            embedder = create_embedder(settings.embeddings, settings.vectordb.dimensions)
            stack.push_async_callback(embedder.close)
            store = create_store(settings.vectordb)
            stack.push_async_callback(store.close)
            guard = guards[plugin] = SemanticGuard(settings, embedder, store)
            await guard.start()
            stack.push_async_callback(guard.close)
        yield PolicySet(config, guards)
