"""Message sequences over real gRPC, built with an independent rendering of Envoy's API."""

import asyncio
import json
from contextlib import nullcontext
from types import SimpleNamespace

import grpc
import pytest
from envoy_data_plane.envoy.config.core import v3 as core
from envoy_data_plane.envoy.extensions.filters.http.ext_proc.v3 import ProcessingModeBodySendMode as Mode
from envoy_data_plane.envoy.service.ext_proc import v3
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from semguard.exchange.budget import Budget
from semguard.extproc.processor import Processor
from tests.support.samples import CHAT_PATH, DENIED, HARMLESS, chat_events, chat_request, completion, response_guard
from tests.support.stack import running_guard

METHOD = "/envoy.service.ext_proc.v3.ExternalProcessor/Process"


@pytest.fixture(scope="module")
def channel():
    with running_guard([response_guard()]) as guard, grpc.insecure_channel(f"127.0.0.1:{guard.port}") as channel:
        yield channel


def headers(values, raw=True):
    fields = [
        {"key": key, **({"raw_value": value.encode()} if raw else {"value": value})} for key, value in values.items()
    ]
    return v3.HttpHeaders(headers=core.HeaderMap([core.HeaderValue(**field) for field in fields]))


def opening(mode=None, raw=True, content_type="application/json", **request):
    config = mode and v3.ProtocolConfiguration(request_body_mode=mode, response_body_mode=mode)
    return [
        v3.ProcessingRequest(
            request_headers=headers({":method": "POST", ":path": CHAT_PATH}, raw), protocol_config=config
        ),
        v3.ProcessingRequest(request_body=v3.HttpBody(json.dumps(chat_request(**request)).encode(), True)),
        v3.ProcessingRequest(response_headers=headers({":status": "200", "content-type": content_type}, raw)),
    ]


def reply_chunk(body, end=False):
    return v3.ProcessingRequest(response_body=v3.HttpBody(body, end))


TRAILERS = v3.ProcessingRequest(response_trailers=v3.HttpTrailers())


def process(channel, messages):
    return list(channel.stream_stream(METHOD, bytes, v3.ProcessingResponse.parse)(iter(messages), timeout=20))


def delivered(messages, replies):
    """The reply body that a proxy would send on."""
    body = b""
    for message, reply in zip(messages, replies, strict=False):
        if reply.response_body is not None:
            mutation = reply.response_body.response and reply.response_body.response.body_mutation
            body += (mutation.body or b"") if mutation else message.response_body.body
    return body


ENDINGS = {
    "one message": lambda body: [reply_chunk(body, end=True)],
    "empty end marker": lambda body: [reply_chunk(body), reply_chunk(b"", end=True)],
    "trailers": lambda body: [reply_chunk(body), TRAILERS],
}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("mode", [None, Mode.BUFFERED, Mode.STREAMED])
@pytest.mark.parametrize("streamed", [False, True])
def test_every_way_to_end_a_body_gives_the_same_verdict_and_bytes(channel, ending, mode, streamed):
    def play(text):
        body = b"".join(chat_events(text)) if streamed else json.dumps(completion(text)).encode()
        messages = opening(mode, content_type="text/event-stream" if streamed else "") + ENDINGS[ending](body)
        replies = process(channel, messages)
        return body, delivered(messages, replies), len(replies) == len(messages), replies[-1].immediate_response

    body, received, all_answered, refusal = play(HARMLESS)
    assert (received, all_answered, refusal) == (body, True, None)
    _, received, _, refusal = play(DENIED)
    assert b"choices" not in received
    assert b"bad response" in (refusal.body if refusal else received)


@pytest.mark.parametrize("streaming", ["buffer", "windowed"])
def test_stream_with_no_done_marker_is_released_before_its_trailers(streaming):
    events = chat_events(HARMLESS)[:-1]
    messages = [
        *opening(Mode.STREAMED, content_type="text/event-stream"),
        *map(reply_chunk, [*events, b"\n"]),
        TRAILERS,
    ]
    with (
        running_guard([response_guard(streaming=streaming)]) as guard,
        grpc.insecure_channel(f"127.0.0.1:{guard.port}") as channel,
    ):
        replies = process(channel, messages)
    assert delivered(messages, replies).strip() == b"".join(events).strip()
    assert replies[-1].response_trailers is not None


def test_more_text_after_a_body_that_looked_whole_is_not_let_through(channel):
    bodies = [json.dumps(completion(text)).encode() for text in (HARMLESS, DENIED)]
    replies = process(channel, [*opening(Mode.BUFFERED), *map(reply_chunk, bodies)])
    assert replies[-1].immediate_response.status.code == 403


@pytest.mark.parametrize("raw", [True, False], ids=["raw_value", "value"])
def test_reads_either_header_field_and_writes_only_raw_value(channel, raw):
    replies = process(channel, opening(raw=raw, stream=True))
    [option] = replies[1].request_body.response.header_mutation.set_headers
    assert (option.header.key, option.header.value) == ("content-length", "")
    assert int(option.header.raw_value) == len(replies[1].request_body.response.body_mutation.body)


def test_asks_for_both_bodies_buffered(channel):
    override = process(channel, opening())[0].mode_override
    assert (override.request_body_mode, override.response_body_mode) == (Mode.BUFFERED, Mode.BUFFERED)


def test_local_reply_from_an_earlier_filter_passes(channel):
    messages = [v3.ProcessingRequest(response_headers=headers({":status": "401"})), reply_chunk(b"no", end=True)]
    assert delivered(messages, process(channel, messages)) == b"no"


@pytest.mark.parametrize("message", [b"", b"\xff\xff", bytes(reply_chunk(b"a")) + b"\x50\x01"], ids=repr)
def test_message_that_cannot_be_answered_ends_the_stream_with_an_error(channel, message):
    with pytest.raises(grpc.RpcError):
        process(channel, [opening()[0], message])


def test_reflection_lists_the_services(channel):
    request = reflection_pb2.ServerReflectionRequest(list_services="")
    [reply] = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter([request]))
    names = {service.name for service in reply.list_services_response.service}
    assert {"envoy.service.ext_proc.v3.ExternalProcessor", "grpc.health.v1.Health"} <= names


@pytest.fixture
async def unready_server():
    server = grpc.aio.server()
    server.add_generic_rpc_handlers([Processor(SimpleNamespace(lease=nullcontext), Budget(9, 9)).handler()])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:
        yield server, channel.stream_stream(METHOD, bytes, v3.ProcessingResponse.parse)()
    await server.stop(None)


async def test_call_before_the_rules_are_loaded_is_refused(unready_server):
    _, call = unready_server
    await call.write(opening()[0])
    assert (await call.read()).immediate_response.status.code == 403


async def test_fault_in_the_adapter_never_ends_with_ok(unready_server, monkeypatch):
    monkeypatch.setattr("semguard.extproc.processor.write_step", lambda *arguments: 1 / 0)
    _, call = unready_server
    await call.write(opening()[0])
    assert await call.code() == grpc.StatusCode.INTERNAL


async def test_shutdown_never_ends_an_undecided_stream_with_ok(unready_server):
    server, call = unready_server
    await call.write(v3.ProcessingRequest(response_headers=headers({":status": "401"})))
    await call.read()
    await server.stop(0.05)
    assert await asyncio.wait_for(call.code(), 10) != grpc.StatusCode.OK
