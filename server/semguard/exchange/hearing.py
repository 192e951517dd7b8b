"""Asks guards for verdicts on one call, and makes sure that each guard reports exactly once."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

from semguard.errors import SemguardError, describe
from semguard.exchange.budget import Overloaded
from semguard.exchange.judges import Judge, Panel
from semguard.exchange.proxy_modes import ProxyMisconfigured
from semguard.exchange.selection import Selection
from semguard.formats.errors import Unreadable
from semguard.formats.masking import CannotMask, Edit, apply_masks
from semguard.formats.transcript import Group, Transcript
from semguard.guards.base import Outcome, Side, Text, Verdict
from semguard.telemetry.call import CallReport

logger = logging.getLogger(__name__)

NO_TEXT = {Side.PROMPT: Verdict(Outcome.UNCHECKED, "no_text"), Side.RESPONSE: Verdict(Outcome.ALLOWED, "no_text")}


class Block(NamedTuple):
    """All that the client learns. A failure gives the same one as a match."""

    status: int
    message: str


def block_by(judge: Judge, verdict: Verdict | None = None) -> Block:
    return Block(judge.plugin.settings.block_status, (verdict and verdict.message) or judge.bland_message)


def failure(error: BaseException, reason: str = "internal_error") -> Verdict:
    if isinstance(error, Unreadable | Overloaded | ProxyMisconfigured):
        reason = error.reason
    elif not isinstance(error, SemguardError):
        logger.error("unexpected error", exc_info=error)
    return Verdict(Outcome.FAILED, reason, detail=describe(error))


class Hearing:
    __slots__ = ("_seconds", "masked", "report", "side", "waiting")

    def __init__(self, panel: Panel, side: Side, report: CallReport) -> None:
        self.side = side
        self.report = report
        self.waiting = list(panel.judges)
        self.masked = False
        self._seconds: dict[Judge, float] = {}

    async def ask(self, judge: Judge, texts: Sequence[Text]) -> Verdict:
        if not texts:
            return NO_TEXT[self.side]
        started = perf_counter()
        milliseconds = judge.plugin.settings.timeout
        try:
            async with asyncio.timeout(milliseconds / 1000):
                return await judge.guard.check(texts, self.side)
        except TimeoutError:
            return Verdict(Outcome.FAILED, "timeout", detail=f"no verdict within {milliseconds:g} ms")
        except Exception as error:
            return failure(error, "guard_error")
        finally:
            self._seconds[judge] = self._seconds.get(judge, 0) + perf_counter() - started

    def stops(self, judge: Judge, verdict: Verdict) -> bool:
        if verdict.outcome is Outcome.FAILED:
            return judge.enforcing and judge.plugin.settings.stop_on_error
        return judge.enforcing and verdict.outcome is Outcome.BLOCKED

    def conclude(self, judge: Judge, verdict: Verdict) -> None:
        if judge in self.waiting:
            self.waiting.remove(judge)
        self.report.verdict(judge.plugin, self.side, verdict, self._seconds.pop(judge, None))

    def conclude_all(self, verdict: Verdict) -> None:
        for judge in list(self.waiting):
            self.conclude(judge, verdict)

    def block(self, judge: Judge, verdict: Verdict) -> Block:
        """The other guards have nothing left to decide."""
        self.conclude(judge, verdict)
        self.waiting.clear()
        return block_by(judge, verdict)

    async def decide(
        self, judges: Iterable[Judge], transcript: Transcript, select: Callable[[Judge], Selection]
    ) -> Block | None:
        """Judge a whole body, and write any masks into its documents."""
        edits: dict[Group, list[Edit]] = {}
        maskers: list[tuple[Judge, Verdict]] = []
        for judge in judges:
            try:
                texts, groups = select(judge)
            except Unreadable as error:
                if judge.enforcing:
                    return self.block(judge, failure(error))
                self.conclude(judge, failure(error))
                continue
            verdict = await self.ask(judge, texts)
            if self.stops(judge, verdict):
                return self.block(judge, verdict)
            if verdict.masks and judge.enforcing:
                maskers.append((judge, verdict))
                for mask in verdict.masks:
                    edits.setdefault(groups[mask.text], []).append(Edit(mask.start, mask.end, mask.replacement))
            else:
                self.conclude(judge, verdict)
        return await self._mask(transcript, edits, maskers) if maskers else None

    async def _mask(
        self, transcript: Transcript, edits: dict[Group, list[Edit]], maskers: list[tuple[Judge, Verdict]]
    ) -> Block | None:
        try:
            await asyncio.to_thread(apply_masks, transcript, edits)
        except CannotMask as error:
            judge, verdict = maskers[0]
            return self.block(judge, replace(verdict, outcome=Outcome.BLOCKED, reason="cannot_mask", detail=str(error)))
        self.masked = True
        for judge, verdict in maskers:
            self.conclude(judge, verdict)
        return None
