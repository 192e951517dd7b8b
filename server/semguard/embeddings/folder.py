"""The folder of a local model."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from semguard.errors import SemguardError


class ModelFolder:
    def __init__(self, name: str) -> None:
        self.path = Path(name)
        if not self.path.is_dir():
            raise SemguardError(f"embeddings.model.name: {name} is not a folder; models are never downloaded")

    def find(self, *patterns: str) -> Path:
        """The file for the first pattern that matches exactly one."""
        for pattern in patterns:
            matches = list(self.path.glob(pattern))
            if len(matches) == 1:
                return matches[0]
        raise SemguardError(f"the model folder {self.path} has no {patterns[0]}")

    def settings(self, name: str) -> Any:
        """The content of an optional JSON file."""
        path = self.path / name
        with reading(path):
            return json.loads(path.read_bytes()) if path.exists() else {}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except SemguardError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        if path.is_file() and path.stat().st_size < 200 and b"git-lfs" in path.read_bytes():
            reason = "it is a Git LFS pointer; run git lfs pull"
        raise SemguardError(f"{path} cannot be used as part of a model: {reason}") from None


def fingerprint(files: Iterable[Path], settings: object = None) -> str:
    """Follows the files' contents and not their place, so a model can be moved or mounted elsewhere."""
    digest = hashlib.sha256(repr(settings).encode())
    for path in files:
        with reading(path), path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]
