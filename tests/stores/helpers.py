"""Vectors, stores and the one assertion that the store tests share."""

import asyncio
import time
from contextlib import asynccontextmanager

import numpy as np
import pytest

from semguard.config.vectordb import VectorDbSettings
from semguard.embeddings.base import unit_rows
from semguard.errors import SemguardError
from semguard.stores.factory import create_store

TOLERANCE = 2e-5
HEALING_SECONDS = 5


def vectors(count, dimensions=32, seed=0):
    return unit_rows(np.random.default_rng([count, dimensions, seed]).normal(size=(count, dimensions)).astype("f4"))


def changed(vectordb, **fields):
    """The config block with these fields of its strategy's own block replaced."""
    strategy = vectordb["strategy"]
    return vectordb | {strategy: vectordb[strategy] | fields}


@asynccontextmanager
async def opened(vectordb):
    store = create_store(VectorDbSettings.model_validate(vectordb))
    try:
        yield store
    finally:
        await store.close()


async def assert_exact(index, rules, queries=None, floor=0.3):
    queries = rules[:12] if queries is None else queries
    found, exact = await index.similarities(queries, floor), queries @ rules.T
    assert found.shape == exact.shape
    assert found.dtype == np.float32
    given = found != -np.inf
    assert given[exact >= floor + TOLERANCE].all(), "a match is missing"
    np.testing.assert_allclose(found[given], exact[given], atol=TOLERANCE)
    np.testing.assert_allclose(found.max(axis=1), exact.max(axis=1), atol=TOLERANCE)


async def assert_heals(index, rules):
    """Searches may fail for a while, but none may be wrong."""
    deadline = time.monotonic() + HEALING_SECONDS
    while True:
        try:
            return await assert_exact(index, rules, rules)
        except SemguardError:
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.02)


async def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        await asyncio.sleep(0.02)


async def refusal(vectordb, rules=None):
    """The one line with which a store fails to start."""
    with pytest.raises(SemguardError) as caught:
        async with opened(vectordb) as store:
            await store.index("model", vectors(3) if rules is None else rules)
    assert "\n" not in str(caught.value)
    return str(caught.value)
