"""Plays the proxy's part against an `Exchange` in this process, so that a test decides every chunk."""

import asyncio
import json
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass

from semguard.config.loader import load_config
from semguard.exchange.budget import Budget
from semguard.exchange.exchange import Exchange
from semguard.exchange.proxy_modes import StreamingNotice
from semguard.exchange.steps import BodyMode, Modes, Refuse
from semguard.policies.policy_set import open_policies
from tests.support.samples import CHAT_PATH, chat_request
from tests.support.stack import write_config


@dataclass
class Result:
    status: int
    # What the client got in answer to each chunk.
    released: list
    # What the LLM got, or None.
    forwarded: bytes | None
    verdict: dict | None

    @property
    def body(self):
        return b"".join(self.released)


class Driver:
    def __init__(self, runner, policies):
        self._runner, self.policies = runner, policies
        self.budget = Budget(100, 1 << 30)

    def call(self, chunks=(), request=None, path=CHAT_PATH, content_type="text/event-stream", **options):
        """`chunks` are streamed if there is a list of them; `bytes` come as one buffered message."""
        request = chat_request(stream=isinstance(chunks, list)) if request is None else request
        body = request if isinstance(request, bytes) else json.dumps(request).encode()
        return self._runner.run(self._call(chunks, body, path, content_type, **options))

    async def _call(self, chunks, body, path, content_type, status=200, method="POST", headers=(), reply_headers=()):
        exchange = Exchange(self.policies, None, self.budget, StreamingNotice())
        streamed = isinstance(chunks, list)
        exchange.configured = Modes(BodyMode.BUFFERED, BodyMode.STREAMED if streamed else BodyMode.BUFFERED)
        request_headers = {":method": method, ":path": path, ":authority": "llm", **dict(headers)}
        reply_headers = {":status": str(status), "content-type": content_type, **dict(reply_headers)}
        pieces = [*chunks, b""] if streamed else [chunks or b""]
        result = Result(status, [], None, None)

        async def send(method, *arguments):
            try:
                step = method(*arguments)
                step = await step if asyncio.iscoroutine(step) else step
            except Exception as error:
                step = exchange.fail(error)
            result.verdict = exchange.report.take_summary() or result.verdict
            if isinstance(step, Refuse):
                result.status = step.status
                result.released.append(step.body)
                raise _Refused
            return arguments[0] if step.body is None else step.body

        try:
            await send(exchange.on_request_headers, request_headers, not body)
            result.forwarded = await send(exchange.on_request_body, body, True) if body else b""
            await send(exchange.on_response_headers, reply_headers, False)
            for number, piece in enumerate(pieces, 1):
                if callable(piece):
                    piece()
                else:
                    result.released.append(await send(exchange.on_response_body, piece, number == len(pieces)))
        except _Refused:
            pass
        finally:
            exchange.close()
        return result


class _Refused(Exception):
    pass


@contextmanager
def driving(config):
    with tempfile.TemporaryDirectory() as folder, asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        opening = open_policies(load_config(write_config(folder, config)))
        try:
            yield Driver(runner, runner.run(opening.__aenter__()))
        finally:
            runner.run(opening.__aexit__(None, None, None))
