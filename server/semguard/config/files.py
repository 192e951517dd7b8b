"""Reads the files that make up a config, however they were saved, and remembers what they were like."""

import codecs
import os
import re
import stat
from pathlib import Path
from typing import TypeAlias

from semguard.errors import SemguardError

MAX_FILE_BYTES = 8 << 20

Stamp: TypeAlias = tuple[int, ...] | None

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Other code pages, read as Windows-1252, give long runs of accented letters or signs that Western text lacks.
_NOT_WESTERN = re.compile("[^\0-\x7fÀ-ÿŒœ€£§©®°±µ«»¿¡ªº·™•…„‘’“”–—\xa0]|[À-ÿ]{3}|[‘’“”•–—][À-ÿ][‘’“”•–—À-ÿ]")


def stamp(path: Path) -> Stamp:
    """Changes whenever the file does, or a link on the way to it is pointed elsewhere."""
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


class Files:
    """Each file is stamped before it is read, so a change during a load is not missed."""

    def __init__(self) -> None:
        self.stamps: dict[Path, Stamp] = {}

    def watch(self, path: Path) -> None:
        self.stamps.setdefault(path.absolute(), stamp(path))

    def read(self, path: Path) -> bytes:
        self.watch(path)
        try:
            if stat.S_ISFIFO(path.stat().st_mode):
                # A pipe can be read once, and its times say nothing about its content.
                del self.stamps[path.absolute()]
            with path.open("rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
        except (OSError, ValueError) as error:
            raise SemguardError(f"cannot read {path}: {getattr(error, 'strerror', 'not a file name')}") from None
        if len(data) > MAX_FILE_BYTES:
            raise SemguardError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
        return data


def decode(data: bytes, path: Path) -> tuple[str, str | None]:
    """The text, and a warning if its encoding had to be inferred."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff"), None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    problem = f"{path}, line {line}: this is not {(encoding or 'utf-8').upper()} text"
    western = data.decode("cp1252", "replace")
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    if encoding or partly_utf8 or _NOT_WESTERN.search(western):
        raise SemguardError(f"{problem}, and its encoding cannot be told; save the file as UTF-8")
    return western, f"{problem}, so the file was read as Windows-1252; save it as UTF-8"
