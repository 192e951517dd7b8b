"""Picks the embedder that a config asks for."""

from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.base import Embedder
from semguard.embeddings.folder import ModelFolder
from semguard.embeddings.onnx import OnnxEmbedder
from semguard.embeddings.static import StaticEmbedder
from semguard.errors import SemguardError

_BUNDLED_DIMENSIONS = 256


def create_embedder(settings: EmbeddingsSettings | None, dimensions: int | None) -> Embedder:
    """Reads a local model's files, and calls nobody. `dimensions` is `vectordb.dimensions`."""
    if settings is None:
        _require(dimensions, _BUNDLED_DIMENSIONS, "the bundled model")
        return StaticEmbedder.bundled()
    if settings.model.provider == "onnx":
        transformer = OnnxEmbedder(ModelFolder(settings.model.name))
        _require(dimensions, transformer.dimensions, settings.model.name)
        return transformer
    raise SemguardError(f"embeddings.model.provider '{settings.model.provider}' is not supported")


def _require(dimensions: int | None, actual: int, model: str) -> None:
    if dimensions not in (None, actual):
        raise SemguardError(f"vectordb.dimensions is {dimensions}, but {model} gives {actual}")
