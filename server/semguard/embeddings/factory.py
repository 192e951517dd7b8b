"""Picks the embedder that a config asks for."""

from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.base import Embedder
from semguard.embeddings.static import StaticEmbedder
from semguard.errors import SemguardError


def create_embedder(settings: EmbeddingsSettings | None, dimensions: int | None) -> Embedder:
    if settings is None:
        return StaticEmbedder.bundled()
    raise SemguardError(f"embeddings.model.provider '{settings.model.provider}' is not supported")
