"""A reply that is judged whole."""

from time import perf_counter

from semguard.exchange.budget import Share
from semguard.exchange.hearing import Block, Hearing
from semguard.exchange.judges import Panel
from semguard.exchange.offload import decode, run_sized
from semguard.exchange.selection import from_error, from_reply
from semguard.formats.api import Document
from semguard.formats.encodings import Decoder
from semguard.formats.framing.base import Event
from semguard.formats.framing.json_values import JsonFraming
from semguard.formats.reply import ReplyReader
from semguard.guards.base import Outcome, Side, Verdict

UPSTREAM_ERROR = Verdict(Outcome.UNCHECKED, "upstream_error")


class HeldReply:
    def __init__(self, reader: ReplyReader, encoding: str, panel: Panel, share: Share) -> None:
        self.reader = reader
        self.size = 0
        self.has_unjudged_text = False
        self.released_any = False
        self._decoder = Decoder(encoding, panel.body_bytes)
        self._share = share
        self._chunks: list[bytes] = []
        self._decoded: list[bytes] = []
        self._events: list[Event] = []
        self._documents = 0
        self._saw_final = False
        self._read_seconds = 0.0

    @property
    def holds_bytes(self) -> bool:
        return any(chunk.strip() for chunk in self._chunks)

    @property
    def sole_document(self) -> Document | None:
        """The reply, if it is one JSON object and not a stream."""
        if self._documents != 1 or not isinstance(self.reader.framing, JsonFraming):
            return None
        return next((each for event in self._events for each in event.documents if type(each) is dict), None)

    @property
    def looks_complete(self) -> bool:
        at_rest = self.reader.at_rest and self._decoder.at_rest
        return self._saw_final and at_rest and not self.reader.transcript.for_masking

    async def feed(self, chunk: bytes, end: bool) -> None:
        started = perf_counter()
        self._chunks.append(chunk)
        data = await decode(self._decoder, chunk, end)
        self._decoded.append(data)
        self.size += len(data)
        self._share.hold(self.size)
        await run_sized(len(data), lambda: self._read(data, end))
        self._read_seconds += perf_counter() - started

    async def decide(self, hearing: Hearing, is_error: bool) -> Block | None:
        hearing.report.read(Side.RESPONSE, self._read_seconds)
        self.has_unjudged_text = False
        transcript = self.reader.transcript
        selection = await run_sized(self.size, lambda: (from_error if is_error else from_reply)(transcript))
        if is_error and not selection.texts:
            hearing.conclude_all(UPSTREAM_ERROR)
        return await hearing.decide(list(hearing.waiting), transcript, lambda _: selection)

    def take_held(self, decoded: bool = False) -> bytes:
        held = b"".join(self._decoded if decoded else self._chunks)
        self._chunks, self._decoded, self.released_any = [], [], True
        return held

    def rendered(self) -> bytes:
        """The body with its masks in place."""
        framing = self.reader.framing
        return b"".join(framing.render(event) if framing and event.documents else event.raw for event in self._events)

    def _read(self, data: bytes, end: bool) -> None:
        for event, added, final in self.reader.feed(data, end):
            if self.reader.transcript.for_masking or not self._documents:
                self._events.append(event)
            self._documents += len(event.documents)
            self._saw_final |= event.last or (final and self.reader.transcript.speaker_count < 2)
            self.has_unjudged_text |= bool(added)
