"""Under load, has calls judge their replies back to back.

A check and gRPC each push the other out of the processor's caches, so alternating them costs a quarter more than
doing each in a run. Nobody waits for a timer: the convoy leaves as soon as no other message is coming in.
"""

import asyncio

# Envoy's next message takes a few turns of the loop to reach its handler.
_QUIET_TURNS = 8
_MOST_TURNS = 100
_MOST_CALLS = 16


class Convoy:
    def __init__(self) -> None:
        self.messages_seen = 0
        self._waiting: list[asyncio.Future[None]] = []

    async def join(self) -> None:
        loop = asyncio.get_running_loop()
        self._waiting.append(place := loop.create_future())
        if len(self._waiting) == 1:
            loop.call_soon(self._look, self.messages_seen, 0, 0)
        await place

    def _look(self, seen: int, quiet_turns: int, turns: int) -> None:
        quiet_turns = quiet_turns + 1 if seen == self.messages_seen else 0
        if quiet_turns < _QUIET_TURNS and turns < _MOST_TURNS and len(self._waiting) < _MOST_CALLS:
            asyncio.get_running_loop().call_soon(self._look, self.messages_seen, quiet_turns, turns + 1)
            return
        waiting, self._waiting = self._waiting, []
        for place in waiting:
            if not place.cancelled():
                place.set_result(None)
