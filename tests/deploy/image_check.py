"""Runs the Dockerfile's install and entry commands without a container engine.

It downloads packages, and needs root for its namespaces, so pytest runs it only when given this file's name.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.deploy.chart import ROOT
from tests.deploy.dockerfile import instructions
from tests.support.processes import running
from tests.support.samples import response_guard
from tests.support.stack import write_config

# Mounts and a network of its own: loopback and nothing else, and no writable disk but /tmp.
CONFINE = """
set -e
{python} -c 'import fcntl, socket, struct; fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))'
mount --bind {folder}/tmp {folder}/tmp
mount --rbind {folder} {folder}
mount -o remount,bind,ro {folder}
mount -o remount,bind,ro /
exec "$@"
"""
USER, GROUP = instructions("USER")[0].split(":")
AS_USER = ["setpriv", f"--reuid={USER}", f"--regid={GROUP}", "--clear-groups", "env", "-i"]


def base_python():
    """One that the image's user can run: ours may be in root's home."""
    for python in (os.path.realpath(sys.executable), "/usr/bin/python3"):
        if subprocess.run([*AS_USER, python, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return python
    pytest.fail("this needs root, and a Python with venv that every user can run")


def install(folder):
    source = folder / "src"
    source.mkdir()
    for line in instructions("COPY"):
        *names, destination = line.split()
        for name in [] if "--from" in line else names:
            copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
            copy(ROOT / name, source / destination)
    python = shlex.quote(base_python())
    [command] = instructions("RUN")
    command = command.replace("/opt/semguard", f"{folder}/opt/semguard").replace("python -m", f"{python} -m")
    arguments = dict(line.split("=") for line in instructions("ARG"))
    subprocess.run(command, shell=True, check=True, cwd=source, env=os.environ | arguments)
    shutil.rmtree(source)


def test_image_installs_and_serves_with_no_root_network_or_writable_disk():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        install(folder)
        (folder / "etc/semguard").mkdir(parents=True)
        config = write_config(folder / "etc/semguard", [response_guard()])
        (folder / "tmp").mkdir()
        (folder / "tmp").chmod(0o1777)

        variables = [each.replace("=/", f"={folder}/").replace(":$PATH", "") for each in instructions("ENV")[0].split()]
        as_image = [*AS_USER, *variables]
        entry = [*json.loads(*instructions("ENTRYPOINT")), *json.loads(*instructions("CMD"))]
        entry = [word.replace("/etc/", f"{folder}/etc/") for word in entry]
        script = CONFINE.format(folder=folder, python=sys.executable)
        confined = ["unshare", "--mount", "--net", "--propagation", "private", "sh", "-c", script, "sh"]
        for workers in (1, 2):
            with running([*confined, *as_image, f"TMPDIR={folder}/tmp", *entry, "--workers", workers]) as guard:
                guard.wait_for(lambda: '"ready"' in guard.log())
                hook = ["python", "-m", "semguard.extproc.smoke", f"--config={config}", "--guard=127.0.0.1:50051"]
                beside = ["nsenter", f"--target={guard.pid}", "--net", "--mount"]
                subprocess.run([*beside, *as_image, *hook, "--host=llm", "--path=/v1/chat/completions"], check=True)
                assert subprocess.run([*beside, "test", "-w", config]).returncode == 1
            assert guard.returncode == 0
