"""Work that outlives the call that asked for it."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Generic, TypeVar

from semguard.errors import SemguardError

T = TypeVar("T")

PAUSE_AFTER_FAILURE_SECONDS = 0.25


class Background:
    """Tasks that their owner ends when it closes. A failure goes only to whoever awaits the task."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()

    async def finish(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def cancel(self) -> None:
        # A library can swallow a cancellation, so repeat it.
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=0.5)


async def outcome(task: asyncio.Task[T]) -> T:
    """The task's result. The task carries on if the caller is cancelled."""
    if not task.done():
        await asyncio.wait([task])
    if task.cancelled():
        raise SemguardError("the vector store was closed")
    return task.result()


class SharedAttempt(Generic[T]):
    """One attempt at a time, however many calls need it. A failure stands for a moment, to spare the server."""

    def __init__(self, work: Callable[[], Awaitable[T]]) -> None:
        self._work = work
        self._background = Background()
        self._task: asyncio.Task[T] | None = None
        self._retry_at = 0.0

    def start(self) -> asyncio.Task[T]:
        if self._task is None or (self._task.done() and time.monotonic() >= self._retry_at):
            self._task = self._background.start(self._attempt())
        return self._task

    async def run(self) -> T:
        return await outcome(self.start())

    async def _attempt(self) -> T:
        try:
            return await self._work()
        except Exception:
            self._retry_at = time.monotonic() + PAUSE_AFTER_FAILURE_SECONDS
            raise

    async def cancel(self) -> None:
        await self._background.cancel()
