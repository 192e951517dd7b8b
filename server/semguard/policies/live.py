"""The policies that a server is using now."""

import asyncio
import logging
from collections.abc import Coroutine
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from semguard.config.files import Files
from semguard.config.loader import load_config
from semguard.config.model import Config
from semguard.errors import SemguardError, describe
from semguard.policies.policy_set import PolicySet, Starter
from semguard.policies.pool import Pool
from semguard.policies.watching import Watcher
from semguard.telemetry.metrics import record_reload

logger = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.25
LONGEST_RETRY_SECONDS = 3.0

_NOT_READY = nullcontext()


class _Generation:
    """One config's policies, and the count of calls that are using them."""

    def __init__(self, policies: PolicySet, starter: Starter) -> None:
        self._policies, self._starter = policies, starter
        self._calls = 0
        self._retired = False
        self.unused = asyncio.Event()

    def __enter__(self) -> PolicySet:
        self._calls += 1
        return self._policies

    def __exit__(self, *error: object) -> None:
        self._calls -= 1
        if self._retired and not self._calls:
            self.unused.set()

    def retire(self) -> None:
        self._retired = True
        if not self._calls:
            self.unused.set()

    async def close_when_unused(self) -> None:
        await self.unused.wait()
        await self._starter.close()


class LivePolicies:
    def __init__(self, path: Path) -> None:
        """Raises `SemguardError` if the file is wrong."""
        self._path, self._files = path, Files()
        # The config that is serving; before any is, the first one read.
        self.config = load_config(path, self._files)
        self.ready = asyncio.Event()
        self._current: _Generation | None = None
        self._open: set[_Generation] = set()
        self._closing: set[asyncio.Task[None]] = set()
        self._pool = Pool()
        self._file_is_good = True

    def lease(self) -> AbstractContextManager[PolicySet | None]:
        """The policies for one call, which stay open until it ends; None before they are ready. Enter it at once."""
        return self._current or _NOT_READY

    async def run(self) -> None:
        """Start the guards, set `ready`, and keep them in step with the files until cancelled."""
        watcher = Watcher()
        starting = asyncio.create_task(self._start(self.config, is_reload=False))
        try:
            with watcher.listening():
                while True:
                    await watcher.wait(self._files.stamps)
                    if config := await self._read():
                        await _cancelled(starting)
                        starting = asyncio.create_task(self._start(config, is_reload=True))
        finally:
            await _cancelled(starting)
            await self._close()

    async def _read(self) -> Config | None:
        self._files = Files()
        try:
            config = await asyncio.to_thread(load_config, self._path, self._files)
        except Exception as error:
            self._file_is_good = False
            _log_failure("the changed config is refused; the last good one stays", error)
            record_reload(False)
            return None
        self._file_is_good = True
        return config

    async def _start(self, config: Config, *, is_reload: bool) -> None:
        for warning in config.warnings:
            logger.warning(warning)
        starter = Starter(config, self._pool)
        try:
            policies = await self._keep_trying(starter, is_reload=is_reload)
        except BaseException:
            self._close_later(starter.close())
            raise
        previous, self._current, self.config = self._current, _Generation(policies, starter), config
        self._open.add(self._current)
        self._close_later(self._close_when_unused(self._current))
        if previous:
            previous.retire()
        self.ready.set()
        if is_reload and self._file_is_good:
            record_reload(True)
        labels = [plugin.label for plugin in config.plugins]
        logger.info("config reloaded" if is_reload else "config loaded", extra={"policies": labels})

    async def _keep_trying(self, starter: Starter, *, is_reload: bool) -> PolicySet:
        pause, reported = FIRST_RETRY_SECONDS, None
        while True:
            try:
                return await starter.start()
            except Exception as error:
                if describe(error) != reported:
                    state = "the last good config stays" if self._current else "not ready"
                    _log_failure(f"a guard cannot start; {state}, and trying again", error)
                reported = describe(error)
            if is_reload:
                record_reload(False)
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_RETRY_SECONDS)

    def _close_later(self, closing: Coroutine[Any, Any, None]) -> None:
        """In a task that is never cancelled, so that nothing is left half closed."""
        task = asyncio.create_task(closing)
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)

    async def _close_when_unused(self, generation: _Generation) -> None:
        await generation.close_when_unused()
        self._open.discard(generation)

    async def _close(self) -> None:
        """The server has had its time to finish calls, so this waits for none."""
        self._current = None
        self.ready.clear()
        for generation in self._open:
            generation.unused.set()
        if self._closing:
            await asyncio.wait(self._closing)


async def _cancelled(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


def _log_failure(message: str, error: Exception) -> None:
    logger.error(message, extra={"detail": describe(error)}, exc_info=not isinstance(error, SemguardError) and error)
