import pytest

from semguard.stores import remote
from tests.support import stores


@pytest.fixture(scope="module")
def redis_process():
    with stores.redis_server(private=True) as server:
        yield server


@pytest.fixture
def redis(redis_process):
    """An empty Redis."""
    redis_process.flush()
    return redis_process


@pytest.fixture(scope="module")
def postgres_process():
    with stores.pgvector_server(private=True) as server:
        yield server


@pytest.fixture
def postgres(postgres_process):
    """An empty database."""
    postgres_process.flush()
    return postgres_process


@pytest.fixture
def short_leases(monkeypatch):
    monkeypatch.setattr(remote, "LEASE_SECONDS", 1.5)
    monkeypatch.setattr(remote, "RENEW_SECONDS", 0.05)
