import asyncio

import pytest

from semguard.exchange.budget import Budget, Overloaded, Share

MIB = 1 << 20


async def test_declared_uploads_cannot_shut_out_small_calls_or_keep_their_room(monkeypatch):
    monkeypatch.setattr("semguard.exchange.budget.RESERVATION_SECONDS", 0)
    budget = Budget(max_calls=9, max_bytes=8 * MIB)
    for _ in range(3):
        Share(budget).expect(2 * MIB)
    for _ in range(99):
        Share(budget).expect(MIB)
    with pytest.raises(Overloaded):
        Share(budget).expect(2 * MIB)
    Share(budget).hold(MIB)
    assert budget.bytes == 7 * MIB
    await asyncio.sleep(0.01)
    assert budget.bytes == MIB


def test_refused_call_gives_back_only_what_it_took():
    budget = Budget(max_calls=1, max_bytes=10)
    first, second = Share(budget), Share(budget)
    first.enter()
    first.hold(8)
    for take in (second.enter, lambda: second.hold(3)):
        with pytest.raises(Overloaded):
            take()
    second.leave()
    assert (budget.calls, budget.bytes) == (1, 8)
