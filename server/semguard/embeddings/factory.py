"""Picks the embedder that a config asks for."""

from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.base import Embedder
from semguard.embeddings.folder import ModelFolder
from semguard.embeddings.model2vec import load_model2vec
from semguard.embeddings.onnx import OnnxEmbedder
from semguard.embeddings.remote import RemoteEmbedder
from semguard.embeddings.static import StaticEmbedder
from semguard.errors import SemguardError

_BUNDLED_DIMENSIONS = 256


def create_embedder(settings: EmbeddingsSettings | None, dimensions: int | None) -> Embedder:
    """Reads a local model's files, and calls nobody. `dimensions` is `vectordb.dimensions`."""
    if settings is None:
        _require(dimensions, _BUNDLED_DIMENSIONS, "the bundled model")
        return StaticEmbedder.bundled()
    name = settings.model.name
    if settings.model.provider == "onnx":
        transformer = OnnxEmbedder(ModelFolder(name))
        _require(dimensions, transformer.dimensions, name)
        return transformer
    if settings.model.provider == "model2vec":
        static, size = load_model2vec(ModelFolder(name))
        _require(dimensions, size, name)
        return static
    return RemoteEmbedder(settings, dimensions)


def _require(dimensions: int | None, actual: int, model: str) -> None:
    if dimensions not in (None, actual):
        raise SemguardError(f"vectordb.dimensions is {dimensions}, but {model} gives {actual}")
