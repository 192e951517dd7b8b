"""One of several processes that share the gRPC port. Its standard input is a link to its parent."""

import asyncio
import os
import shutil
import signal
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from multiprocessing.connection import Connection

import uvloop

from semguard.errors import SemguardError
from semguard.extproc.options import ServeOptions
from semguard.telemetry.exposition import share_metrics
from semguard.telemetry.logs import configure_logging


@dataclass(frozen=True)
class Assignment:
    options: ServeOptions
    slot: int
    joins_late: bool
    metrics_folder: str


class Notice(Enum):
    BEAT = auto()
    LOADED = auto()
    ALL_LOADED = auto()


class _Parent:
    def __init__(self) -> None:
        self._link: Connection[Notice | SemguardError, Assignment | Notice] = Connection(os.dup(0))
        assignment = self._link.recv()
        assert isinstance(assignment, Assignment)
        self.assignment, self.joins_late = assignment, assignment.joins_late
        self._all_loaded = threading.Event()
        threading.Thread(target=self._listen, name="parent", daemon=True).start()

    def _listen(self) -> None:
        """In a thread, so that even a worker whose loop is stuck ends with its parent."""
        with suppress(EOFError, OSError):
            while self._link.recv() is Notice.ALL_LOADED:
                self._all_loaded.set()
        shutil.rmtree(self.assignment.metrics_folder, ignore_errors=True)
        os._exit(1)

    def tell(self, message: Notice | SemguardError) -> None:
        with suppress(OSError):
            self._link.send(message)

    def beat(self) -> None:
        self.tell(Notice.BEAT)

    async def on_loaded(self) -> None:
        self.tell(Notice.LOADED)
        # A health check reaches one worker, and the next call may reach another.
        while not (self.joins_late or self._all_loaded.is_set()):
            await asyncio.sleep(0.02)

    def on_draining(self) -> None:
        """The parent knows: it sent the signal."""


async def _serve(parent: _Parent) -> None:
    # Imported only now: metrics that exist before `share_metrics` would not be shared.
    from semguard.extproc.server import GuardServer

    await GuardServer(parent.assignment.options).run(parent)


def main() -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    parent = _Parent()
    assignment = parent.assignment
    configure_logging(assignment.options.log_level, worker=assignment.slot)
    share_metrics(assignment.slot, assignment.metrics_folder)
    try:
        uvloop.run(_serve(parent))
    except SemguardError as error:
        parent.tell(SemguardError(str(error)))
        sys.exit(2)


if __name__ == "__main__":
    # Under its real name, so that both ends of the link mean the same classes.
    from semguard.extproc import worker

    worker.main()
