"""The request half of an exchange: recognise the call, judge its prompt, and rewrite it if need be."""

from dataclasses import replace
from time import perf_counter

from semguard.config.plugins import DEFAULT_BODY_BYTES
from semguard.exchange.call import Call, declared_length, refusal
from semguard.exchange.hearing import Block, Hearing, block_by, failure
from semguard.exchange.offload import decode, run_sized
from semguard.exchange.proxy_modes import ProxyMisconfigured, body_not_sent, check_modes
from semguard.exchange.selection import from_inputs
from semguard.exchange.steps import HOLD, UNCHANGED, BodyMode, Forward, Modes, Step, replaced
from semguard.formats.api import Api, Document
from semguard.formats.apis.embeddings import EMBEDDINGS
from semguard.formats.apis.openai_chat import CHAT, COMPLETIONS
from semguard.formats.apis.openai_responses import RESPONSES
from semguard.formats.encodings import Decoder
from semguard.formats.errors import Unreadable, check_size
from semguard.formats.jsontext import dump, is_whole_object, parse
from semguard.formats.prompt import read_prompt
from semguard.formats.recognise import (
    api_for_path,
    api_for_request,
    asks_for_stream,
    may_be_llm_call,
    may_hide_prompt,
    stored_reply_api,
)
from semguard.formats.replay import wants_usage, without_streaming
from semguard.guards.base import Outcome, Side, Verdict
from semguard.paths import normalise_path

_LEAVE_ALONE = Forward(modes=Modes(BodyMode.NONE, BodyMode.NONE, response_headers=False))
_ASK_FOR_BODY = {
    (True, True): Forward(modes=Modes(BodyMode.BUFFERED, BodyMode.BUFFERED)),
    (True, False): Forward(modes=Modes(BodyMode.BUFFERED, BodyMode.NONE, response_headers=False)),
    (False, True): Forward(modes=Modes(BodyMode.NONE, BodyMode.BUFFERED)),
}
# With no leading slash it matches no route, so a proxy that keeps the body from us cannot send it upstream either.
_PARKED_PATH = "semguard-awaits-the-body"


class RequestFlow:
    def __init__(self, call: Call, headers: dict[str, str]) -> None:
        self._call = call
        self._headers = headers
        self._path = normalise_path(headers.get(":path", ""))
        self._panel = call.route.prompt
        self._decoder: Decoder | None = None
        self._chunks: list[bytes] = []
        self._decoded: list[bytes] = []
        self._size = 0
        self._parked = False
        self._judged = False
        self.awaits_body = False

    def on_headers(self, end: bool) -> Step:
        call, route = self._call, self._call.route
        if not route.everyone.judges:
            return self._leave_alone("no_policy")
        if not self._recognise_headers(has_body=not end):
            return self._unrecognised()
        if call.api is EMBEDDINGS:
            self._panel = route.embeddings
            if not self._panel.judges:
                return self._leave_alone("embeddings")
        call.guards_reply = call.api is not EMBEDDINGS and bool(route.response.judges)
        if end and not call.guards_reply:
            return self._leave_alone("no_text")
        self.awaits_body = not end
        call.share.enter()
        if call.configured:
            shadow_beside_enforcing = route.everyone.enforcing and not route.response.enforcing
            check_modes(call.configured, self.awaits_body, call.guards_reply and not shadow_beside_enforcing)
        step = _ASK_FOR_BODY[self.awaits_body, call.guards_reply]
        return self._prepare_for_body(step) if self.awaits_body else step

    async def on_body(self, chunk: bytes, end: bool) -> Step:
        if not self.awaits_body or self._decoder is None:
            if self._judged and chunk.strip():
                raise ProxyMisconfigured("more of the request came after its end: set request_body_mode to BUFFERED")
            return UNCHANGED
        configured = self._call.configured
        self._chunks.append(chunk)
        # A buffered body that trailers follow has no end flag.
        end = end or (configured is not None and configured.request is not BodyMode.STREAMED)
        end = end or (len(self._chunks) == 1 and is_whole_object(chunk))
        self._decoded.append(await decode(self._decoder, chunk, end))
        self._size += len(self._decoded[-1])
        self._call.share.hold(self._size)
        if not end:
            return HOLD
        step = await self._judge(b"".join(self._decoded))
        return self._let_go(step) if isinstance(step, Forward) else step

    def on_missing_body(self) -> Step:
        """The request has gone on, or ended, while we still wait for its body."""
        if self._chunks:
            return self.fail(Unreadable("the request ended before its body was complete"))
        return self.fail(body_not_sent("request"))

    def on_early_reply(self, succeeded: bool) -> Step:
        if succeeded or self._parked:
            return self.on_missing_body()
        # The proxy's own refusal of the upload, such as 408 or 413.
        self.awaits_body = False
        return self._leave_alone("cut_off")

    def fail(self, error: Exception) -> Step:
        call = self._call
        panel = call.route.embeddings if call.api is EMBEDDINGS else call.route.everyone
        enforcing = self._panel.enforcing or panel.enforcing
        call.report.verdict(
            next((judge.plugin for judge in enforcing or panel.judges), None), Side.PROMPT, failure(error)
        )
        call.guards_reply = False
        if enforcing:
            self.awaits_body = False
            return refusal(call.api, block_by(enforcing[0]))
        return self._let_go(UNCHANGED if self._chunks else _LEAVE_ALONE)

    def _recognise_headers(self, has_body: bool) -> bool:
        """Whether this is an LLM call, or has a body that may show it to be one."""
        method = self._headers.get(":method", "POST").upper()
        if method in ("CONNECT", "OPTIONS", "HEAD") or (method == "GET" and self._is_websocket()):
            return False
        call = self._call
        call.api = api_for_path(self._path) if has_body else None
        if call.api is None and method != "DELETE":
            call.api = stored_reply_api(self._path)
            call.wants_stream = call.api is not None and "stream=true" in self._headers.get(":path", "")
        return call.api is not None or (
            has_body and method == "POST" and may_be_llm_call(self._path, self._headers.get("content-type", ""))
        )

    def _is_websocket(self) -> bool:
        # Only where no stored reply can be read: an upstream may ignore the header and answer as usual.
        return self._headers.get("upgrade", "").lower() == "websocket" and stored_reply_api(self._path) is None

    def _prepare_for_body(self, step: Forward) -> Forward:
        call = self._call
        # A shadow guard's limit is applied later, where passing it stops nothing.
        limit = self._panel.body_bytes if self._panel.enforcing else max(self._panel.body_bytes, DEFAULT_BODY_BYTES)
        call.share.expect(declared_length(self._headers, limit))
        self._decoder = Decoder(self._headers.get("content-encoding", ""), limit)
        if not (call.configured and call.configured.request is BodyMode.NONE and call.route.everyone.enforcing):
            return step
        self._parked = True
        return replace(step, set_headers={":path": _PARKED_PATH}, reroute=True)

    def _let_go(self, step: Forward) -> Forward:
        if step.body is None and len(self._chunks) > 1:
            step = replace(step, body=b"".join(self._chunks))
        if self._parked:
            step = replace(step, set_headers={**step.set_headers, ":path": self._headers[":path"]}, reroute=True)
        self.awaits_body = self._parked = False
        self._chunks, self._decoded = [], []
        self._call.share.hold(0)
        return step

    def _leave_alone(self, reason: str) -> Forward:
        self._call.guards_reply = False
        self._call.report.verdict(None, Side.PROMPT, Verdict(Outcome.UNCHECKED, reason))
        return UNCHANGED if self._chunks else _LEAVE_ALONE

    def _unrecognised(self) -> Step:
        route = self._call.route
        if not (route.blocks_unrecognised and route.everyone.enforcing):
            return self._leave_alone("unrecognised")
        self.awaits_body = False
        self._call.report.verdict(None, Side.PROMPT, Verdict(Outcome.BLOCKED, "unrecognised"))
        return refusal(None, block_by(route.everyone.enforcing[0]))

    async def _judge(self, body: bytes) -> Step:
        call, route, started = self._call, self._call.route, perf_counter()
        request = await run_sized(len(body), lambda: self._parse(body))
        if request is not None and call.api is None:
            call.api, call.api_is_guessed = api_for_request(request, route.family), True
            if route.embeddings.judges and "input" in request:
                call.api, self._panel = call.api or RESPONSES, route.prompt_or_embeddings
        if call.api is None or request is None:
            return self._unrecognised()
        self._judged = bool(route.everyone.enforcing)
        call.wants_stream = asks_for_stream(call.api, self._path, request)
        masked = False
        if self._panel.judges:
            hearing = Hearing(self._panel, Side.PROMPT, call.report)
            if block := await self._hear(hearing, call.api, request, len(body), started):
                self.awaits_body = False
                return refusal(call.api, block)
            masked = hearing.masked
        return await run_sized(len(body), lambda: self._rewrite(body, request, masked))

    async def _hear(self, hearing: Hearing, api: Api, request: Document, size: int, started: float) -> Block | None:
        panel, route = self._panel, self._call.route
        try:
            check_size(size, panel.body_bytes)
            transcript = await run_sized(size, lambda: read_prompt(api, request, panel.masks))
        except Unreadable as error:
            if panel.enforcing:
                raise
            hearing.conclude_all(failure(error))
            return None
        self._call.report.read(Side.PROMPT, perf_counter() - started)
        every_input = () if panel is route.prompt else route.embeddings.judges
        return await hearing.decide(
            panel.judges,
            transcript,
            lambda judge: (from_inputs if judge in every_input else judge.select_prompt)(transcript),
        )

    def _parse(self, body: bytes) -> Document | None:
        """None for a body that is no LLM call's."""
        recognised = self._call.api is not None
        if recognised and not body:
            return {}
        try:
            request = parse(body)
        except Unreadable:
            if recognised or may_hide_prompt(body):
                raise
            return None
        if type(request) is dict:
            return request
        if recognised:
            raise Unreadable("the request is not a JSON object")
        return None

    def _rewrite(self, body: bytes, request: Document, masked: bool) -> Forward:
        call, reply = self._call, self._call.route.response
        # Once a streamed message's headers have gone on, its encoding and type can no longer change.
        request_fixed = call.configured is not None and call.configured.request is BodyMode.STREAMED
        reply_fixed = call.configured is not None and call.configured.response is BodyMode.STREAMED
        can_replace = not (request_fixed and self._decoder and self._decoder.is_compressed)
        if masked:
            if not can_replace:
                raise ProxyMisconfigured("a compressed request cannot be masked: set request_body_mode to BUFFERED")
            body = dump(request)
        call.replay = (
            call.api in (CHAT, COMPLETIONS)
            and (not call.api_is_guessed or call.route.family is not None)
            and request.get("stream") is True
            and bool(reply.enforcing)
            and not reply.windowed
            and can_replace
            and not reply_fixed
        )
        if call.replay:
            call.replay_usage = wants_usage(request)
            body = without_streaming(body)
        return replaced(body) if masked or call.replay else UNCHANGED
