"""What a remote embedder makes of a bad reply, and how it is told from another."""

import base64

import numpy as np
import pytest

from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.factory import create_embedder
from semguard.errors import SemguardError
from tests.support.cloud import closing
from tests.support.providers import FakeProvider
from tests.support.samples import json_reply

GOOD = [0.6, 0.8, 0.0]


@pytest.fixture(scope="module")
def provider():
    with FakeProvider() as server:
        yield server


def rows(*vectors, indexes=(0, 1, 2)):
    return {"data": [{"index": index, "embedding": vector} for index, vector in zip(indexes, vectors, strict=False)]}


async def embed_with(provider, *replies, dimensions=3):
    async with closing(create_embedder(EmbeddingsSettings(**provider.embeddings()), dimensions)) as embedder:
        for reply in replies:
            provider.fail_next(json_reply(reply))
            embedded = await embedder.embed(["one", "two"])
    return embedded


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (rows(GOOD), "1 vectors for 2 texts"),
        (rows(GOOD, GOOD, GOOD), "3 vectors for 2 texts"),
        (rows([1, 2], [3, 4]), r"^vectordb.dimensions is 3, but the openai embeddings API at \S+ gives 2$"),
        (rows(GOOD, [float("nan"), 1, 1]), "zero or not finite"),
        (rows(GOOD, [float("inf"), 1, 1]), "zero or not finite"),
        (rows(GOOD, [0, 0, 0]), "zero or not finite"),
        (rows(GOOD, base64.b64encode(np.full(3, np.nan, "<f4")).decode()), "zero or not finite"),
        (rows(GOOD, GOOD, indexes=(0, 0)), "other than one vector for each"),
        (rows(GOOD, [1, 2]), "other than one vector for each"),
        (rows(GOOD, ["1", "2", "3"]), "other than one vector for each"),
        (rows(GOOD, [None, 1, 1]), "other than one vector for each"),
        (rows([GOOD], [GOOD]), "other than one vector for each"),
        (rows(GOOD, "not base64"), "other than one vector for each"),
        ({"data": []}, "other than one vector for each"),
        ({"error": "overloaded"}, "other than one vector for each"),
        (None, "other than one vector for each"),
    ],
)
async def test_nonsense_is_an_error(provider, reply, message):
    with pytest.raises(SemguardError, match=message):
        await embed_with(provider, reply)


async def test_the_size_may_not_change_once_it_is_known(provider):
    with pytest.raises(SemguardError, match="earlier vectors had the size 3"):
        await embed_with(provider, rows(GOOD, GOOD), rows([1, 2], [3, 4]), dimensions=None)


async def test_huge_and_tiny_vectors_keep_their_direction(provider):
    embedded = await embed_with(provider, rows([3e200, 4e200, 0], [3e-60, 4e-60, 0]))
    assert np.allclose([each.vectors[0] for each in embedded], [GOOD, GOOD])


async def test_a_service_that_calls_everything_too_long_is_not_asked_for_ever(provider):
    provider.requests.clear()
    provider.fault = lambda request, healthy: json_reply({"error": "too long"}, status=400)
    async with closing(create_embedder(EmbeddingsSettings(**provider.embeddings()), None)) as embedder:
        with pytest.raises(SemguardError, match="too long for it"):
            await embedder.embed(["word " * 1000, "other"])
    assert len(provider.requests) < 25


def identity(provider="openai", name="m", dimensions=8, url="http://localhost/v1/embeddings", key="hunter2"):
    auth = {"param_name": "k", "param_value": key}
    settings = EmbeddingsSettings(
        model={"provider": provider, "name": name, "options": {"upstream_url": url}}, auth=auth
    )
    return create_embedder(settings, dimensions).identity


def test_identity_follows_what_makes_vectors_differ():
    changes = [{}, {"provider": "ollama"}, {"name": "n"}, {"dimensions": 9}, {"dimensions": None}]
    changes += [{"url": f"http://localhost{rest}"} for rest in (":81/v1/embeddings", "/v2", "/v2?model=large")]
    assert len({identity(**change) for change in changes}) == len(changes)


def test_identity_neither_shows_nor_follows_secrets():
    first, second = (identity(url=f"http://u:{key}@localhost/v2?api_key={key}", key=key) for key in ("hunter2", "new"))
    assert first == second
    assert "hunter2" not in first


def test_the_bundled_model_has_one_size():
    with pytest.raises(SemguardError, match=r"^vectordb\.dimensions is 1024, but the bundled model gives 256$"):
        create_embedder(None, 1024)
