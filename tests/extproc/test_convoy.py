import asyncio

from semguard.extproc.convoy import Convoy


async def test_leaves_even_if_messages_never_stop_and_one_call_has_gone():
    convoy = Convoy()
    gone, *others = [asyncio.create_task(convoy.join()) for _ in range(3)]
    await asyncio.sleep(0)
    gone.cancel()
    done_by_turn = []
    for _ in range(200):
        convoy.messages_seen += 1
        await asyncio.sleep(0)
        done_by_turn.append(sum(task.done() for task in others))
    assert (done_by_turn[50], done_by_turn[-1]) == (0, 2)


async def test_leaves_soon_when_nothing_else_is_coming():
    convoy = Convoy()
    for _ in range(2):
        call = asyncio.create_task(convoy.join())
        for _ in range(15):
            await asyncio.sleep(0)
        assert call.done()
