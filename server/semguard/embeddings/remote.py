"""An embedder that calls a provider's API."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from semguard.cloud.http import JsonEndpoint, TooLongError, fan_out
from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.auth import Authorisation
from semguard.embeddings.base import Embedded, Matrix, unit_rows
from semguard.embeddings.pieces import cut, embed_spans, pool
from semguard.embeddings.providers import PROVIDERS
from semguard.errors import SemguardError

# A refusal of less than this is not about length, whatever it says.
_SHORTEST_SPLIT_BYTES = 64
_CREDENTIAL_PARAMETER = re.compile("key|token|secret|sig|code|auth|pass", re.IGNORECASE)


class RemoteEmbedder:
    def __init__(self, settings: EmbeddingsSettings, dimensions: int | None) -> None:
        model = settings.model
        self._api = PROVIDERS[model.provider](model, dimensions)
        self._auth = Authorisation(settings, self._api)
        self._endpoint = JsonEndpoint(f"the {model.provider} embeddings API", self._auth.url, self._auth.headers)
        self._configured = self._dimensions = dimensions
        self.identity = f"{model.provider}/{model.name}/{dimensions or 'native'}@{_digest(self._api.url)}"

    async def embed(self, texts: Sequence[str], *, passages: bool = False) -> list[Embedded]:
        return await embed_spans(texts, passages, self._vectors)

    async def close(self) -> None:
        await self._endpoint.close()
        await self._auth.close()

    async def _vectors(self, texts: list[str]) -> list[Matrix]:
        pieces_by_text = [_pieces(text, self._api.text_bytes) for text in texts]
        batches = list(self._batches([piece for pieces in pieces_by_text for piece in pieces]))
        rows = (row for batch in await fan_out(self._embed_batch, batches) for row in batch)
        return [_join([next(rows) for _ in pieces], pieces) for pieces in pieces_by_text]

    def _batches(self, pieces: list[str]) -> Iterator[list[str]]:
        batch: list[str] = []
        room = self._api.batch_bytes
        for piece in pieces:
            size = len(piece.encode())
            if size > room or len(batch) == self._api.batch_texts:
                yield batch
                batch, room = [], self._api.batch_bytes
            batch.append(piece)
            room -= size
        if batch:
            yield batch

    async def _embed_batch(self, batch: list[str]) -> list[Matrix]:
        """A self-hosted model's limits are unknown, so what it refuses as too long is halved until it fits.

        Nothing is learnt from a refusal: a text's vector must not depend on what was asked before it.
        """
        try:
            reply = await self._endpoint.post(self._api.request(batch) | self._auth.body_fields)
        except TooLongError:
            if len(batch) > 1:
                middle = len(batch) // 2
                return await self._embed_batch(batch[:middle]) + await self._embed_batch(batch[middle:])
            if (size := len(batch[0].encode())) < _SHORTEST_SPLIT_BYTES:
                raise
            pieces = _pieces(batch[0], size * 3 // 5)
            return [_join(await self._embed_batch(pieces), pieces)]
        return list(self._read(reply, len(batch)))

    def _read(self, reply: Any, count: int) -> Matrix:
        """Strict, because a vector of zeros or NaN is near no deny rule."""
        name = self._endpoint.name
        try:
            rows = np.array(self._api.vectors(reply))
        except (AttributeError, LookupError, TypeError, ValueError):
            rows = np.empty(0)
        if rows.ndim != 2 or rows.dtype.kind not in "if" or rows.shape[1] < 2:
            raise SemguardError(f"{name} answered with something other than one vector for each text")
        if len(rows) != count:
            raise SemguardError(f"{name} answered with {len(rows)} vectors for {count} texts")
        peaks = np.abs(rows).max(axis=1, keepdims=True)
        if not (np.isfinite(peaks) & (peaks > 0)).all():
            raise SemguardError(f"{name} answered with a vector that is zero or not finite")
        size = rows.shape[1]
        self._dimensions = self._dimensions or size
        if size != self._dimensions:
            expected = "vectordb.dimensions is" if self._configured else "earlier vectors had the size"
            raise SemguardError(f"{expected} {self._dimensions}, but {name} gives {size}")
        return unit_rows((rows / peaks).astype(np.float32))


def _pieces(text: str, max_bytes: int) -> list[str]:
    # The APIs refuse blank input, and it has no meaning to lose.
    return [piece for piece in cut(text, max_bytes) if piece.strip()] or ["."]


def _join(vectors: list[Matrix], pieces: list[str]) -> Matrix:
    return vectors[0] if len(vectors) == 1 else pool(vectors, [len(piece.encode()) for piece in pieces])


def _digest(url: str) -> str:
    """Stands for the endpoint without showing it, and stays the same when a key written in the URL is rotated."""
    parts = urlsplit(url)
    query = sorted(pair for pair in parse_qsl(parts.query) if not _CREDENTIAL_PARAMETER.search(pair[0]))
    return hashlib.sha256(repr((parts.hostname, parts.port, parts.path, query)).encode()).hexdigest()[:12]
