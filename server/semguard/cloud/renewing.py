"""A credential that is replaced in the background before it expires."""

import asyncio
import logging
import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from pydantic import SecretStr

from semguard.errors import SemguardError, describe

logger = logging.getLogger(__name__)

T = TypeVar("T")

# For each request that a vendor's library makes.
SIGN_IN_TIMEOUT_SECONDS = 5
_SHORTEST_PAUSE_SECONDS = 0.2
_LONGEST_RETRY_PAUSE_SECONDS = 3


@dataclass(frozen=True, slots=True)
class Lease(Generic[T]):
    value: T = field(repr=False)
    # Seconds since the epoch.
    expires_at: float = math.inf


class Renewing(Generic[T]):
    """Calls the blocking `fetch` in a thread: on first use, then whenever about half of a lease is left."""

    def __init__(self, name: str, fetch: Callable[[], Lease[T]]) -> None:
        self._name, self._fetch = name, fetch
        self._lease: Lease[T] | None = None
        self._failure: str | None = None
        self._attempted = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._closed = False

    async def get(self) -> T:
        """A value that has not expired, or `SemguardError`. Waits only when none is at hand."""
        while not self._closed and self._failure is None and self._good_lease() is None:
            await self._next_attempt()
        lease = self._good_lease()
        if lease is None:
            raise SemguardError(f"{self._name} sign-in failed: {self._failure}")
        return lease.value

    async def close(self) -> None:
        self._closed, self._failure = True, "it has been shut down"
        self._attempted.set()
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def _good_lease(self) -> Lease[T] | None:
        return self._lease if self._lease and self._lease.expires_at > time.time() else None

    async def _next_attempt(self) -> None:
        if self._task is None:
            self._task = asyncio.create_task(self._keep_fresh(), name=f"renew {self._name} credentials")
        await self._attempted.wait()

    async def _keep_fresh(self) -> None:
        retry_pause = _SHORTEST_PAUSE_SECONDS
        while True:
            lease = await self._attempt()
            self._attempted.set()
            self._attempted = asyncio.Event()
            if lease is None:
                pause, retry_pause = retry_pause, min(retry_pause * 2, _LONGEST_RETRY_PAUSE_SECONDS)
            elif lease.expires_at == math.inf:
                return
            else:
                # The jitter keeps replicas that started together from renewing together.
                pause = (lease.expires_at - time.time()) * random.uniform(0.4, 0.5)
                retry_pause = _SHORTEST_PAUSE_SECONDS
            await asyncio.sleep(max(pause, _SHORTEST_PAUSE_SECONDS))

    async def _attempt(self) -> Lease[T] | None:
        try:
            lease = await asyncio.to_thread(self._fetch)
            if lease.expires_at <= time.time():
                raise SemguardError("the new credential has already expired; check this machine's clock")
        except Exception as error:
            failure = describe(error)
            # With no lease yet, the caller of `get` reports it.
            if self._lease and failure != self._failure:
                logger.warning("could not renew a credential", extra={"cloud": self._name, "detail": failure})
            self._failure = failure
            return None
        self._lease, self._failure = lease, None
        return lease


def reveal(secret: SecretStr | None) -> str | None:
    """A secret's text, or None if it is unset or empty."""
    return (secret.get_secret_value() or None) if secret else None


def silence(*loggers: str) -> None:
    """Vendors' libraries log tokens at debug level, and their peers' error text at any level."""
    for name in loggers:
        logging.getLogger(name).setLevel(logging.CRITICAL)
