"""Bounds the calls and bytes that one worker holds at once."""

import asyncio

from semguard.errors import SemguardError

LARGE_BODY_BYTES = 1 << 20
# A few large uploads must not shut out every ordinary call.
_SHARE_FOR_LARGE_BODIES = 0.75
# Nor may uploads that stall keep their room.
RESERVATION_SECONDS = 5.0


class Overloaded(SemguardError):
    reason = "overloaded"


class Budget:
    def __init__(self, max_calls: int, max_bytes: int) -> None:
        self.max_calls, self.max_bytes = max_calls, max_bytes
        self.calls = self.bytes = 0


class Share:
    """One call's part of the budget."""

    __slots__ = ("_budget", "_bytes", "_entered", "_expiry")

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._entered = False
        self._bytes = 0
        self._expiry: asyncio.TimerHandle | None = None

    def enter(self) -> None:
        if self._budget.calls >= self._budget.max_calls:
            raise Overloaded(f"{self._budget.max_calls} calls are open: raise --max-calls or add replicas")
        self._budget.calls += 1
        self._entered = True

    def hold(self, total_bytes: int) -> None:
        """Say how much the call holds now."""
        if self._expiry:
            self._expiry.cancel()
            self._expiry = None
        growth = total_bytes - self._bytes
        room = self._budget.max_bytes * (_SHARE_FOR_LARGE_BODIES if total_bytes > LARGE_BODY_BYTES else 1)
        if growth > 0 and self._budget.bytes + growth > room:
            raise Overloaded(f"{self._budget.max_bytes >> 20} MiB are held: raise --max-held-mib or add replicas")
        self._budget.bytes += growth
        self._bytes = total_bytes

    def expect(self, declared_bytes: int | None) -> None:
        """Make room for a large body before it is sent. Declaring costs a client nothing, so small ones wait."""
        if declared_bytes and declared_bytes > LARGE_BODY_BYTES:
            self.hold(declared_bytes)
            self._expiry = asyncio.get_running_loop().call_later(RESERVATION_SECONDS, self.hold, 0)

    def leave(self) -> None:
        self.hold(0)
        self._budget.calls -= self._entered
        self._entered = False
