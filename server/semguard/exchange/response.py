"""The response half of an exchange: choose how to read the reply, and turn verdicts into steps."""

from semguard.exchange.call import Call, declared_length, refusal
from semguard.exchange.hearing import NO_TEXT, Block, Hearing, failure
from semguard.exchange.held import UPSTREAM_ERROR, HeldReply
from semguard.exchange.offload import run_sized
from semguard.exchange.proxy_modes import ProxyMisconfigured, StreamingNotice, body_not_sent
from semguard.exchange.steps import HOLD, UNCHANGED, BodyMode, Forward, Modes, Step, replaced
from semguard.exchange.windowed import WindowedReply
from semguard.formats.api import Api
from semguard.formats.encodings import encodings_in
from semguard.formats.errors import TooLarge, Unreadable
from semguard.formats.jsontext import is_whole_object
from semguard.formats.recognise import is_media, is_stream
from semguard.formats.replay import as_stream
from semguard.formats.reply import ReplyReader
from semguard.guards.base import Outcome, Side, Verdict

PASS_BODY = Forward(modes=Modes(BodyMode.NONE, BodyMode.NONE))
_BUFFER = Forward(modes=Modes(BodyMode.NONE, BodyMode.BUFFERED))
_STREAM = Forward(modes=Modes(BodyMode.NONE, BodyMode.STREAMED))
# Part of a compressed stream cannot be released, so it goes out decoded.
_STREAM_DECODED = Forward(remove_headers=("content-encoding",), modes=_STREAM.modes)
_MAX_EARLY_HEARINGS = 2


class ResponseFlow:
    def __init__(self, call: Call, api: Api, headers: dict[str, str], notice: StreamingNotice) -> None:
        self._call, self._api, self._headers, self._notice = call, api, headers, notice
        self._panel = call.route.response
        self._hearing = Hearing(self._panel, Side.RESPONSE, call.report)
        self._is_error = not headers.get(":status", "200").startswith("2")
        self._content_type = headers.get("content-type", "").lower()
        self._encoding = headers.get("content-encoding", "")
        self._is_stream = not self._is_error and is_stream(api, self._content_type, call.wants_stream)
        self._proxy_mode = call.configured.response if call.configured else None
        self._asked = _BUFFER
        # None once there is nothing left to decide.
        self._reply: HeldReply | WindowedReply | None = None
        self.has_ended = False
        self._messages = 0
        self._hearings = 0
        self._headers_are_out = False
        # What any further chunk gets once the outcome is known; None if there should be no more.
        self._afterwards: Step | None = None

    def on_headers(self, end: bool) -> Step:
        if end:
            self._hearing.conclude_all(UPSTREAM_ERROR if self._is_error else NO_TEXT[Side.RESPONSE])
            return UNCHANGED
        if self._call.api_is_guessed and is_media(self._content_type) and not self._call.route.blocks_unrecognised:
            self._hearing.conclude_all(Verdict(Outcome.UNCHECKED, "unrecognised"))
            self._finish(afterwards=UNCHANGED)
            return PASS_BODY
        length = declared_length(self._headers, self._panel.body_bytes)
        self._call.share.expect(length)
        # A reply of known length is already complete, so streaming it gains nothing.
        streams = self._is_stream and length is None
        if streams and self._panel.windowed:
            self._reply = WindowedReply(self._reader(), self._encoding, self._panel, self._hearing, self._call.share)
            self._asked = _STREAM_DECODED if encodings_in(self._encoding) else _STREAM
        else:
            self._reply = self._held_reply()
            self._asked = _STREAM if streams and not self._panel.enforcing else _BUFFER
        return self._asked

    async def on_body(self, chunk: bytes, end: bool) -> Step:
        self._messages += 1
        self.has_ended = end
        if self._reply is None:
            if self._afterwards is None and chunk.strip():
                raise ProxyMisconfigured("more of the reply came after its end: set response_body_mode to BUFFERED")
            return self._afterwards or UNCHANGED
        if isinstance(self._reply, WindowedReply) and self._messages == 1:
            if end and self._proxy_mode in (BodyMode.BUFFERED, None) and not self._notice.proxy_streams:
                self._notice.saw_whole()
                self._reply = self._held_reply()
            else:
                self._notice.saw_pieces()
                self._headers_are_out = True
        if isinstance(self._reply, WindowedReply):
            return await self._on_windowed(self._reply, chunk, end)
        self._headers_are_out = self._messages > 1 or (self._proxy_mode is BodyMode.STREAMED and not end)
        return await self._on_held(self._reply, chunk, end or self._is_whole(chunk))

    async def on_trailers(self) -> Step:
        if self._reply is not None:
            # No body can go with trailers, so from here a block cannot be an event in the stream.
            self._is_stream = False
            if self._panel.enforcing and self._reply.holds_bytes:
                raise ProxyMisconfigured("trailers cannot carry a held reply: set response_body_mode to BUFFERED")
            if not isinstance(step := await self.on_body(b"", end=True), Forward):
                return step
        return UNCHANGED

    def fail(self, error: Exception) -> Step:
        # An error page is no LLM reply, and the client needs to see it.
        is_plain_error = self._is_error and isinstance(error, Unreadable) and not isinstance(error, TooLarge)
        verdict = UPSTREAM_ERROR if is_plain_error else failure(error)
        if self._panel.enforcing and not is_plain_error:
            return self._stop(self._hearing.block(self._panel.enforcing[0], verdict))
        self._hearing.conclude_all(verdict)
        held = self._reply.take_held() if self._panel.enforcing and isinstance(self._reply, HeldReply) else None
        self._finish(afterwards=UNCHANGED)
        return PASS_BODY if not self._messages else Forward(held if self._messages > 1 else None)

    def on_close(self) -> None:
        if self._reply is None:
            return
        # A proxy that does not state its modes may have let the body by. More often, one side hung up.
        detail = str(body_not_sent("response")) if self._proxy_mode is None and not self._messages else None
        self._hearing.conclude_all(Verdict(Outcome.UNCHECKED, "cut_off", detail=detail))

    def _reader(self) -> ReplyReader:
        return ReplyReader(self._api, self._content_type, self._panel.masks)

    def _held_reply(self) -> HeldReply:
        return HeldReply(self._reader(), self._encoding, self._panel, self._call.share)

    def _is_whole(self, chunk: bytes) -> bool:
        """A buffered body that trailers follow has no end flag."""
        if self._asked is _BUFFER and self._proxy_mode in (BodyMode.BUFFERED, BodyMode.NONE):
            return True
        return self._messages == 1 and not self._is_stream and is_whole_object(chunk)

    async def _on_windowed(self, reply: WindowedReply, chunk: bytes, end: bool) -> Step:
        if block := await reply.feed(chunk, end):
            return self._stop(block)
        released = reply.take_released()
        if end:
            self._finish()
        return UNCHANGED if released == chunk else Forward(released)

    async def _on_held(self, reply: HeldReply, chunk: bytes, end: bool) -> Step:
        await reply.feed(chunk, end)
        enforcing = bool(self._panel.enforcing)
        # Trailers cannot carry held bytes, so a stream that looks finished goes now; anything after it is judged anew.
        must_judge = reply.has_unjudged_text or not self._hearings
        early = enforcing and reply.looks_complete and not (must_judge and self._hearings >= _MAX_EARLY_HEARINGS)
        if not (end or early):
            return HOLD if enforcing else UNCHANGED
        if must_judge:
            if self._hearings:
                self._hearing = Hearing(self._panel, Side.RESPONSE, self._call.report)
            self._hearings += 1
            if block := await reply.decide(self._hearing, self._is_error):
                return self._stop(block)
        step = await run_sized(reply.size, lambda: self._release(reply)) if enforcing else UNCHANGED
        if end:
            self._finish()
        return step

    def _release(self, reply: HeldReply) -> Forward:
        document = reply.sole_document if self._call.replay and not self._is_error else None
        if document is None and not self._hearing.masked:
            held = reply.take_held(decoded=self._asked is _STREAM_DECODED)
            return UNCHANGED if self._messages == 1 and self._asked is not _STREAM_DECODED else Forward(held)
        if (self._headers_are_out or self._proxy_mode is BodyMode.STREAMED) and encodings_in(self._encoding):
            raise ProxyMisconfigured("a compressed reply cannot be rewritten: set response_body_mode to BUFFERED")
        if document is None:
            return replaced(reply.rendered())
        return replaced(as_stream(document, self._call.replay_usage), "text/event-stream; charset=utf-8")

    def _stop(self, block: Block) -> Step:
        reply = self._reply
        self._finish(afterwards=HOLD)
        is_plain = self._asked is _STREAM_DECODED or not encodings_in(self._encoding)
        if not (reply and self._headers_are_out and self._is_stream and is_plain):
            return refusal(self._api, block)
        # The rest is swallowed, not cut off: a reset could overtake the error event on its way to the client.
        passed = reply.take_released() if isinstance(reply, WindowedReply) else b""
        return Forward(passed + reply.reader.closing_error(*block, first=not reply.released_any))

    def _finish(self, afterwards: Step | None = None) -> None:
        self._reply, self._afterwards = None, afterwards
        self._call.share.hold(0)
