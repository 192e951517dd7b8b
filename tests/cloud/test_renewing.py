import asyncio
import threading
import time

import pytest

from semguard.cloud.renewing import Lease, Renewing
from semguard.errors import SemguardError
from tests.support.cloud import closing, renewed


class Source:
    def __init__(self, lifetime):
        self.lifetime, self.calls, self.broken = lifetime, 0, False
        self.open = threading.Event()
        self.open.set()

    def __call__(self):
        self.calls += 1
        assert self.open.wait(10)
        if self.broken:
            raise OSError("refused the secret hunter2")
        return Lease(self.calls, time.time() + self.lifetime)


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.01)


async def test_callers_share_one_fetch_which_survives_one_of_them_giving_up():
    source = Source(3600)
    source.open.clear()
    async with closing(Renewing("Test", source)) as value:
        first, *others = [asyncio.create_task(value.get()) for _ in range(5)]
        await until(lambda: source.calls)
        first.cancel()
        source.open.set()
        assert await asyncio.gather(*others) == [1] * 4


async def test_a_renewal_in_progress_holds_nobody_up():
    source = Source(2)
    async with closing(Renewing("Test", source)) as value:
        await value.get()
        source.open.clear()
        await until(lambda: source.calls == 2)
        assert await value.get() == 1
        source.open.set()
        assert await renewed(value, 1) == 2


async def test_the_old_value_serves_through_failed_renewals_until_it_expires(caplog):
    source = Source(1.5)
    async with closing(Renewing("Test", source)) as value:
        await value.get()
        expired_at = time.time() + source.lifetime
        source.broken = True
        await until(lambda: caplog.records)
        assert await value.get() == 1
        await until(lambda: time.time() > expired_at)
        with pytest.raises(SemguardError, match=r"^Test sign-in failed: OSError$"):
            await value.get()
        source.broken = False
        assert await renewed(value, 1) > 2
    assert [record.detail for record in caplog.records] == ["OSError"]


async def test_a_credential_that_arrives_expired_points_at_the_clock():
    async with closing(Renewing("Test", Source(-1))) as value:
        with pytest.raises(SemguardError, match="clock"):
            await value.get()


async def test_closing_wakes_waiters_and_leaves_no_task():
    before = asyncio.all_tasks()
    source = Source(3600)
    source.open.clear()
    async with closing(Renewing("Test", source)) as value:
        waiter = asyncio.create_task(value.get())
        await until(lambda: source.calls)
    source.open.set()
    with pytest.raises(SemguardError, match="shut down"):
        await waiter
    assert asyncio.all_tasks() == before
