"""Writes a command's results."""

import os
import shutil
from pathlib import Path

from semguard.errors import SemguardError


def require_writable(path: Path, *inputs: Path) -> None:
    """Fails before the slow work does, and keeps a slip of the hand from overwriting an input."""
    if not path.parent.is_dir():
        raise SemguardError(f"cannot write {path}: its folder does not exist")
    if path.is_dir():
        raise SemguardError(f"cannot write {path}: it is a folder")
    if any(path.resolve() == each.resolve() for each in inputs):
        raise SemguardError(f"{path} is an input of this command; choose another name for the output")


def write_whole(path: Path, content: str, like: Path | None = None) -> None:
    """A server that watches the file never sees half of it. It is no more open to others than `like` is."""
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        if target.exists() and not target.is_file():
            path.write_bytes(content.encode())
            return
        partial.touch(like.stat().st_mode & 0o666 | 0o600 if like else 0o666)
        partial.write_bytes(content.encode())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if partial.exists():
            partial.unlink()
        raise SemguardError(f"cannot write {path}: {error.strerror}") from None
