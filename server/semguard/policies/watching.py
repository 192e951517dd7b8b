"""Notices that it is time to read the config again."""

import asyncio
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from semguard.config.files import Stamp, stamp

# Polling follows links and works on every file system; change events do neither.
POLL_SECONDS = 0.5
SETTLE_SECONDS = 0.2


class Watcher:
    def __init__(self) -> None:
        self._hung_up = asyncio.Event()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take SIGHUP as a request to reload. Only the main thread can receive signals."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._hung_up.set)
        try:
            yield
        finally:
            loop.remove_signal_handler(signal.SIGHUP)
            # The default would end a process that is finishing its calls.
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    async def wait(self, loaded: dict[Path, Stamp]) -> None:
        """Return on SIGHUP, or once the files differ from `loaded` and have stopped changing."""
        seen = loaded
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS if seen == loaded else SETTLE_SECONDS):
                    await self._hung_up.wait()
                self._hung_up.clear()
                return
            previous, seen = seen, await asyncio.to_thread(lambda: {path: stamp(path) for path in loaded})
            if seen != loaded and seen == previous:
                return
