"""Starting, watching and stopping the processes that a test needs."""

import itertools
import os
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

# A server binds its port a while after it is chosen. So each test worker has ports of its own, below those that the
# kernel hands out.
_PORTS_PER_WORKER = 1000
_FIRST_PORT = 20_000 + int(os.environ.get("PYTEST_XDIST_WORKER", "gw11")[2:]) % 12 * _PORTS_PER_WORKER
_offsets = itertools.count(os.getpid() * 37)


def free_port():
    for offset in itertools.islice(_offsets, _PORTS_PER_WORKER):
        port = _FIRST_PORT + offset % _PORTS_PER_WORKER
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no free port")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, what="the condition", seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


class Process(subprocess.Popen):
    def __init__(self, command, log_path, env=None, cwd=None):
        self.log_path = log_path
        with log_path.open("ab") as log:
            super().__init__(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **(env or {})},
                cwd=cwd,
            )

    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for(self, condition, what="the process to be ready"):
        def holds():
            assert self.poll() is None, f"exited with {self.returncode}:\n{self.log()}"
            return condition()

        return wait_until(holds, what)

    def wait_for_log(self, text):
        wait_until(lambda: text in self.log(), f"{text!r} in {self.log_path}", seconds=20)

    def stop(self):
        self.terminate()
        try:
            self.wait(15)
        except subprocess.TimeoutExpired:
            self.kill()
            self.wait()


@contextmanager
def running(command, env=None, cwd=None):
    with tempfile.TemporaryDirectory() as folder:
        process = Process(command, Path(folder, "log"), env, cwd)
        try:
            yield process
        finally:
            process.stop()
