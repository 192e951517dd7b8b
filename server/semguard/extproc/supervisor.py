"""The parent of several workers. It serves probes and metrics, and leaves every call to them."""

import logging
import multiprocessing
import multiprocessing.connection
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from time import monotonic

from semguard.errors import SemguardError
from semguard.extproc.health import STUCK_SECONDS, Probes
from semguard.extproc.options import ServeOptions
from semguard.extproc.worker import Assignment, Notice
from semguard.telemetry.exposition import forget_worker, serve_metrics

logger = logging.getLogger(__name__)

_TICK_SECONDS = 0.05
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 10
# Beyond its drain and grace, a worker has this long to close its stores and exit.
_EXIT_SECONDS = 4


class _Worker:
    def __init__(self, assignment: Assignment) -> None:
        self.link, theirs = multiprocessing.Pipe()
        with theirs:
            # In its own session, so that a terminal's signals reach the parent alone.
            command = [sys.executable, "-P", "-m", "semguard.extproc.worker"]
            self.process = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)
        self.is_loaded = False
        self.error: str | None = None
        self._heard = monotonic()
        self.tell(assignment)

    def tell(self, message: Assignment | Notice) -> None:
        with suppress(OSError):
            self.link.send(message)

    def listen(self) -> None:
        with suppress(EOFError, OSError):
            while self.link.poll():
                message = self.link.recv()
                self._heard = monotonic()
                self.is_loaded |= message is Notice.LOADED
                if isinstance(message, SemguardError):
                    self.error = str(message)
        if monotonic() - self._heard > STUCK_SECONDS:
            self.error = f"it was stuck for {STUCK_SECONDS} seconds"
            self.process.kill()


class _Supervisor:
    def __init__(self, options: ServeOptions, metrics_folder: str) -> None:
        self.probes = Probes()
        self.restarts = 0
        self._options, self._metrics_folder = options, metrics_folder
        self._workers: dict[int, _Worker] = {}
        # For each empty slot, when to fill it; for each slot that keeps failing, how long to wait next time.
        self._due = dict.fromkeys(range(options.workers), 0.0)
        self._pauses: dict[int, float] = {}
        self._has_served = False
        self._stop_by: float | None = None
        self._signals: list[int] = []

    def loaded_workers(self) -> int:
        return sum(worker.is_loaded for worker in list(self._workers.values()))

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda received, _: self._signals.append(received))
        try:
            while self._stop_by is None or (self._workers and monotonic() < self._stop_by):
                self._tick()
                multiprocessing.connection.wait([each.link for each in self._workers.values()], _TICK_SECONDS)
        finally:
            for worker in self._workers.values():
                worker.process.kill()
                worker.process.wait()

    def _tick(self) -> None:
        self.probes.beat()
        while self._signals:
            self._forward(self._signals.pop(0))
        for slot, worker in list(self._workers.items()):
            has_exited = worker.process.poll() is not None
            worker.listen()
            if has_exited:
                self._bury(slot)
        if self._stop_by is not None:
            return
        for slot in [slot for slot, due in self._due.items() if due <= monotonic()]:
            del self._due[slot]
            self._workers[slot] = _Worker(Assignment(self._options, slot, self._has_served, self._metrics_folder))
        if not self._has_served and self.loaded_workers() == self._options.workers:
            self._has_served = True
            self.probes.set_ready(True)
            for worker in self._workers.values():
                worker.tell(Notice.ALL_LOADED)
        if (ready := self._has_served and self.loaded_workers() > 0) != self.probes.is_ready:
            self.probes.set_ready(ready)

    def _forward(self, number: int) -> None:
        if number != signal.SIGHUP and self._stop_by is None:
            self._stop_by = monotonic() + self._options.drain_seconds + self._options.grace_seconds + _EXIT_SECONDS
            self.probes.set_ready(False)
            number = signal.SIGTERM
        for worker in self._workers.values():
            # One that is still starting would die of SIGHUP, and notices a changed file by itself.
            if number != signal.SIGHUP or worker.is_loaded:
                worker.process.send_signal(number)

    def _bury(self, slot: int) -> None:
        worker = self._workers.pop(slot)
        worker.link.close()
        forget_worker(slot, self._metrics_folder)
        if self._stop_by is not None:
            return
        if worker.error and not self._has_served:
            raise SemguardError(worker.error)
        details = {"worker": slot, "status": worker.process.returncode, "detail": worker.error}
        logger.error("a worker exited; starting another", extra=details)
        self.restarts += 1
        pause = 0 if worker.is_loaded else self._pauses.get(slot, _FIRST_PAUSE_SECONDS)
        self._due[slot] = monotonic() + pause
        self._pauses[slot] = min(max(2 * pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)


def supervise(options: ServeOptions) -> None:
    if sys.platform != "linux":
        raise SemguardError("--workers needs Linux, which spreads connections over processes that share a port")
    if os.path.exists(options.config) and not os.path.isfile(options.config):
        raise SemguardError(f"{options.config} must be a regular file, because each worker reads it")
    options.require_free_ports()
    try:
        folder = tempfile.TemporaryDirectory(prefix="semguard-metrics-")
    except OSError:
        raise SemguardError("--workers needs a folder for the workers' metrics: make /tmp or TMPDIR writable") from None
    with folder:
        supervisor = _Supervisor(options, folder.name)
        probes = supervisor.probes
        serve_metrics(
            options.metrics_listen,
            lambda: probes.is_ready,
            workers=supervisor.loaded_workers,
            restarts=lambda: supervisor.restarts,
            shared_folder=folder.name,
        )
        with probes.listening(options.health_listen):
            supervisor.run()
