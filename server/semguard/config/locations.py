"""The files and folders that a plugin's settings name."""

from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

from semguard.config.base import Settings
from semguard.config.embeddings import LOCAL_PROVIDERS
from semguard.config.plugins import AwsGuardSettings, PluginSettings

CALIBRATION = ("calibration",)
MODEL_FOLDER = ("embeddings", "model", "name")

_Block = TypeVar("_Block", bound=Settings)


def named_paths(settings: PluginSettings) -> Iterator[tuple[tuple[str, ...], Path]]:
    """Each path in use, with the keys that lead to it."""
    if isinstance(settings, AwsGuardSettings):
        return
    places: list[tuple[str, ...]] = [CALIBRATION]
    if settings.embeddings and settings.embeddings.model.provider in LOCAL_PROVIDERS:
        places.append(MODEL_FOLDER)
    if settings.vectordb.strategy == "pgvector":
        places += [("vectordb", "pgvector", "ssl_cert"), ("vectordb", "pgvector", "ssl_cert_key")]
    for keys in places:
        value: Any = reduce(getattr, keys, settings)
        if value:
            yield keys, Path(value)


def anchored(settings: PluginSettings, folder: Path) -> PluginSettings:
    """The settings with each relative path counted from the config's folder."""
    for keys, path in list(named_paths(settings)):
        settings = _replaced(settings, keys, folder / path if keys == CALIBRATION else str(folder / path))
    return settings


def _replaced(block: _Block, keys: tuple[str, ...], value: object) -> _Block:
    key, rest = keys[0], keys[1:]
    return block.model_copy(update={key: _replaced(getattr(block, key), rest, value) if rest else value})
