"""One config with a running guard for each of its plugins."""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass

from semguard.config.model import Config, Plugin
from semguard.errors import SemguardError
from semguard.guards.base import Guard
from semguard.policies.parts import SharedGuard, borrow_guard
from semguard.policies.pool import Pool


@dataclass(frozen=True, eq=False)
class PolicySet:
    config: Config
    guards: dict[Plugin, Guard]


@contextmanager
def naming(plugin: Plugin) -> Iterator[None]:
    """Say which plugin an error is about."""
    try:
        yield
    except SemguardError as error:
        raise SemguardError(f"{plugin.name} '{plugin.label}': {error}") from None


class Starter:
    """Starts a config's guards. After a failure, `start` goes on from where it stopped."""

    def __init__(self, config: Config, pool: Pool) -> None:
        self._config, self._pool = config, pool
        self._borrowed: dict[Plugin, SharedGuard] = {}
        self._stack = AsyncExitStack()

    async def start(self) -> PolicySet:
        for plugin in self._config.plugins:
            with naming(plugin):
                if plugin not in self._borrowed:
                    self._borrowed[plugin] = await borrow_guard(self._pool, plugin.settings, self._stack)
                await self._borrowed[plugin].start()
        return PolicySet(self._config, {plugin: shared.guard for plugin, shared in self._borrowed.items()})

    async def close(self) -> None:
        await self._stack.aclose()


@asynccontextmanager
async def open_policies(config: Config) -> AsyncIterator[PolicySet]:
    """Start every guard of a config once, for commands that do not reload."""
    starter = Starter(config, Pool())
    try:
        yield await starter.start()
    finally:
        await starter.close()
