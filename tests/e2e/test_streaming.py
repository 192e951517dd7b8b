"""Streams that flow while the upstream is still writing, through real Envoy."""

import gzip
import threading
import zlib

import pytest

from tests.support.llm import Reply
from tests.support.samples import (
    CHAT_PATH,
    DENIED,
    HARMLESS,
    chat_chunk,
    chat_events,
    chat_request,
    completion,
    json_reply,
    prompt_guard,
    response_guard,
    stream_reply,
)
from tests.support.stack import guarded


@pytest.fixture(scope="module")
def stack():
    with guarded([response_guard(streaming="windowed")]) as stack:
        yield stack


def first_and_rest(stack, early, late, filler=0.01, **reply):
    """The upstream sends `late` only after the client has had something."""
    client_has_some = threading.Event()

    def chunks():
        yield from early
        while not client_has_some.is_set():
            yield from (0.05, filler)
        yield from late

    stack.llm.reply = stream_reply(chunks(), **reply)
    with stack.client.stream("POST", CHAT_PATH, json=chat_request(stream=True), timeout=10) as response:
        pieces = response.iter_raw()
        first = next(pieces)
        client_has_some.set()
        return first, b"".join(pieces)


def test_text_arrives_before_the_upstream_finishes_and_the_request_is_untouched(stack):
    events = chat_events(HARMLESS * 3)[1:]
    first, rest = first_and_rest(stack, events[:60], events[60:])
    assert first + rest == b"".join(events)
    assert stack.llm.requests[-1].json()["stream"] is True


def test_compressed_stream_still_streams(stack):
    events = chat_events(HARMLESS * 3)[1:]
    compressor = zlib.compressobj(wbits=31)
    early = compressor.compress(b"".join(events[:60])) + compressor.flush(zlib.Z_SYNC_FLUSH)
    late = compressor.compress(b"".join(events[60:])) + compressor.flush()
    first, rest = first_and_rest(stack, [early], [late], headers={"content-encoding": "gzip"})
    assert first + rest == gzip.decompress(early + late)


def test_keep_alives_flow_while_text_is_held(stack):
    first, rest = first_and_rest(stack, [chat_chunk({"content": "Flour"})], [], filler=b": waiting\n\n")
    assert first.startswith(b": waiting")
    assert b"Flour" not in first
    assert b"Flour" in rest


@pytest.mark.parametrize("config", [[prompt_guard()], [response_guard(mode="shadow")]], ids=["prompt guard", "shadow"])
def test_reply_that_no_guard_enforces_on_is_not_held(config):
    with guarded(config) as stack:
        events = chat_events(DENIED)
        first, rest = first_and_rest(stack, events[:2], events[2:])
        assert first + rest == b"".join(events)


@pytest.mark.parametrize("reply", [Reply(status=204), stream_reply(b""), stream_reply([]), stream_reply([0.05])])
def test_empty_replies_finish(stack, reply):
    response = stack.chat(reply, stream=True)
    assert (response.status_code, response.content) == (reply.status, b"")


def test_stream_of_known_length_is_judged_whole(stack):
    assert stack.chat(stream_reply(b"".join(chat_events(HARMLESS * 2 + DENIED * 3))), stream=True).status_code == 403


def test_plain_json_in_answer_to_a_stream_request_gets_a_real_status(stack):
    assert stack.chat(Reply([0.05, json_reply(completion(DENIED)).body]), stream=True).status_code == 403
