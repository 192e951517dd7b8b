"""A stream that is released a window at a time, each after its check has passed."""

import asyncio
from collections import deque
from time import monotonic, perf_counter

from semguard.exchange.budget import Share
from semguard.exchange.hearing import Block, Hearing
from semguard.exchange.judges import Panel
from semguard.exchange.offload import decode
from semguard.exchange.selection import from_reply
from semguard.exchange.windows import RETRY_GROWTH, Gate
from semguard.formats.encodings import Decoder
from semguard.formats.reply import ReadEvent, ReplyReader
from semguard.guards.base import NO_ALLOW_MATCH, Outcome, Side, Verdict

# A keep-alive overtakes held text only once the client has been waiting this long, so a brisk stream stays in order.
_KEEP_ALIVE_SECONDS = 0.5
_LONE_KEEP_ALIVE_SECONDS = 0.05
# Some servers mark every event as the last; judging the whole text each time would be quadratic.
_FREE_REJUDGES = 3
_EVENTS_BETWEEN_PAUSES = 256


class WindowedReply:
    def __init__(self, reader: ReplyReader, encoding: str, panel: Panel, hearing: Hearing, share: Share) -> None:
        self.reader = reader
        self._decoder = Decoder(encoding, panel.body_bytes)
        self._hearing = hearing
        self._share = share
        self._gates = [Gate(judge, judge.windowing) for judge in panel.enforcing if judge.windowing]
        self._held: deque[bytes] = deque()
        self._keep_alives: list[int] = []
        self._released: list[bytes] = []
        self._events_read = self._events_released = 0
        self._held_bytes = self._text_size = self._rejudged_size = self._rejudges = 0
        self._last_release = monotonic()
        self._read_seconds = 0.0

    @property
    def holds_bytes(self) -> bool:
        return bool(self._held) or not self.reader.at_rest

    @property
    def released_any(self) -> bool:
        return self._events_released > 0

    def take_released(self) -> bytes:
        released = b"".join(self._released)
        self._released.clear()
        self._held_bytes -= len(released)
        self._share.hold(self._held_bytes + self._text_size)
        if released:
            self._last_release = monotonic()
        return released

    async def feed(self, chunk: bytes, end: bool) -> Block | None:
        """Windows are cut at events, never at chunks, so the outcome does not depend on how the bytes arrive."""
        data = await decode(self._decoder, chunk, end)
        self._held_bytes += len(data)
        self._share.hold(self._held_bytes + self._text_size)
        events_before, keep_alives_before = self._events_read, len(self._keep_alives)
        events = self.reader.feed(data, end)
        while True:
            started = perf_counter()
            event = next(events, None)
            self._read_seconds += perf_counter() - started
            if event is None:
                break
            if block := await self._admit(event):
                return block
            if self._events_read % _EVENTS_BETWEEN_PAUSES == 0:
                await asyncio.sleep(0)
        if end:
            return await self.finish()
        if self._keep_alives and not self._released:
            came_alone = 0 < self._events_read - events_before == len(self._keep_alives) - keep_alives_before
            if monotonic() - self._last_release >= (_LONE_KEEP_ALIVE_SECONDS if came_alone else _KEEP_ALIVE_SECONDS):
                self._let_keep_alives_overtake()
        return None

    async def finish(self) -> Block | None:
        if block := await self._settle(last=True):
            return block
        self._hearing.report.read(Side.RESPONSE, self._read_seconds)
        for gate in self._gates:
            self._hearing.conclude(gate.judge, gate.verdict)
        self._release()
        transcript = self.reader.transcript
        return await self._hearing.decide(list(self._hearing.waiting), transcript, lambda _: from_reply(transcript))

    async def _admit(self, read: ReadEvent) -> Block | None:
        if read.added:
            if block := await self._check_due(read.added[0][1][0]):
                return block
            self._text_size += sum(len(text) for _, text in read.added)
            for gate in self._gates:
                gate.add(read.added)
        elif read.is_keep_alive:
            self._keep_alives.append(self._events_read)
        self._held.append(read.event.raw)
        self._events_read += 1
        if block := await (self._settle(last=False) if read.final else self._check_due()):
            return block
        self._release()
        return None

    async def _check_due(self, next_character: str = "a") -> Block | None:
        due = [position for position, gate in enumerate(self._gates) if gate.is_due(next_character)]
        # Guards ahead of a due one see the text first, so that what they block costs no Bedrock units.
        for gate in self._gates[: due[-1] + 1] if due else ():
            if block := await self._check_window(gate):
                return block
        if due:
            self._release()
        return None

    async def _check_window(self, gate: Gate) -> Block | None:
        if (texts := gate.take_window()) and (block := self._weigh(gate, await self._hearing.ask(gate.judge, texts))):
            return block
        for group, answer in gate.answers_to_try(self.reader.transcript):
            verdict = await self._hearing.ask(gate.judge, [answer])
            if verdict.reason != NO_ALLOW_MATCH:
                if block := self._weigh(gate, verdict):
                    return block
                gate.mark_matched(group)
        return None

    async def _settle(self, last: bool) -> Block | None:
        """Check all that is left. Until the `last` time, an answer that matches no allow rule may still grow."""
        grown = self._text_size > self._rejudged_size
        worthwhile = last or self._rejudges < _FREE_REJUDGES or self._text_size > self._rejudged_size * RETRY_GROWTH
        for gate in self._gates:
            if gate.has_unchecked_text and (block := await self._check_window(gate)):
                return block
            if not (gate.windowing.rejudge and (grown or (last and not gate.is_clear))):
                continue
            verdict = (
                await self._hearing.ask(gate.judge, from_reply(self.reader.transcript).texts) if worthwhile else None
            )
            if verdict is None or (verdict.reason == NO_ALLOW_MATCH and not last):
                gate.mark_whole(passed=False)
            elif block := self._weigh(gate, verdict):
                return block
            else:
                gate.mark_whole(passed=True)
        if grown and worthwhile:
            self._rejudges += 1
            self._rejudged_size = self._text_size
        return None

    def _weigh(self, gate: Gate, verdict: Verdict) -> Block | None:
        if self._hearing.stops(gate.judge, verdict):
            return self._hearing.block(gate.judge, verdict)
        # One window that went unchecked is what the operator should hear about.
        if gate.verdict.outcome is not Outcome.FAILED:
            gate.verdict = verdict
        return None

    def _release(self) -> None:
        for gate in self._gates:
            if gate.is_clear:
                gate.passed = self._events_read
        passed = min(gate.passed for gate in self._gates)
        if passed > self._events_released:
            self._released += [self._held.popleft() for _ in range(passed - self._events_released)]
            self._events_released = passed
            self._keep_alives = [number for number in self._keep_alives if number >= passed]

    def _let_keep_alives_overtake(self) -> None:
        for number in self._keep_alives:
            position = number - self._events_released
            self._released.append(self._held[position])
            self._held[position] = b""
        self._keep_alives.clear()
