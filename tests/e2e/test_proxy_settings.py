"""The guard under ext_proc settings other than the shipped ones."""

import copy
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest

from tests.support.llm import Reply
from tests.support.samples import (
    CHAT_PATH,
    DENIED,
    HARMLESS,
    chat_events,
    chat_request,
    completion,
    json_reply,
    prompt_guard,
    response_guard,
    stream_reply,
)
from tests.support.stack import connection_manager, ext_proc_filter, proxied, running_guard


@pytest.fixture(scope="module")
def guard():
    with running_guard([prompt_guard(), response_guard()]) as guard:
        yield guard


@pytest.fixture(scope="module")
def windowed_guard():
    with running_guard([response_guard(streaming="windowed")]) as guard:
        yield guard


@contextmanager
def with_modes(guard, request, response, override, **modes):
    def edit(bootstrap):
        settings = ext_proc_filter(bootstrap)
        settings["allow_mode_override"] = override
        settings["processing_mode"] |= {"request_body_mode": request, "response_body_mode": response, **modes}

    with proxied(guard, edit) as stack:
        yield stack


def in_pieces(body):
    return [0.02, body[:40], 0.02, body[40:]]


@pytest.mark.parametrize(
    ("request_mode", "response_mode", "override"),
    [
        ("BUFFERED", "BUFFERED", False),
        ("NONE", "NONE", True),
        ("NONE", "BUFFERED", True),
        ("STREAMED", "STREAMED", True),
    ],
)
def test_guards_whether_or_not_overrides_are_allowed(guard, request_mode, response_mode, override):
    with with_modes(guard, request_mode, response_mode, override) as stack:
        assert stack.chat(json_reply(completion(HARMLESS))).json() == completion(HARMLESS)
        assert stack.llm.requests[-1].path == CHAT_PATH
        assert stack.chat(json_reply(completion(DENIED))).status_code == 403
        assert stack.chat(json_reply(completion(HARMLESS)), DENIED).status_code == 400
        assert stack.chat(stream_reply(chat_events(HARMLESS)), stream=True).content == b"".join(chat_events(HARMLESS))
        assert stack.client.post("/other?a=%41", json={"a": 1}).status_code == 200
        assert (stack.llm.requests[-1].path, len(stack.llm.requests)) == ("/other?a=%41", 4)


def test_proxy_that_only_streams_has_its_chunks_held(guard):
    with with_modes(guard, "STREAMED", "STREAMED", override=False) as stack:
        stack.llm.reply = Reply(in_pieces(json.dumps(completion(HARMLESS)).encode()))
        sent = json.dumps(chat_request(HARMLESS * 999)).encode()
        response = stack.client.post(CHAT_PATH, content=iter([sent[:50], sent[50:]]))
        assert (response.json(), stack.llm.requests[-1].body) == (completion(HARMLESS), sent)

        blocked = stack.chat(stream_reply(in_pieces(b"".join(chat_events(DENIED)))), stream=True)
        assert json.loads(blocked.text.removeprefix("data: "))["error"]["message"] == "bad response"


@pytest.mark.parametrize(
    ("request_mode", "response_mode", "modes", "setting"),
    [
        ("NONE", "NONE", {}, "request_body_mode to BUFFERED"),
        ("NONE", "BUFFERED", {"response_header_mode": "SKIP"}, None),
        ("BUFFERED", "NONE", {}, "response_body_mode to BUFFERED"),
        ("BUFFERED", "BUFFERED_PARTIAL", {}, "partial and full-duplex bodies are not supported"),
        ("BUFFERED", "FULL_DUPLEX_STREAMED", {"response_trailer_mode": "SEND"}, "full-duplex"),
        ("BUFFERED", "BUFFERED", {"request_header_mode": "SKIP"}, "request_header_mode to SEND"),
    ],
)
def test_proxy_that_keeps_a_body_back_is_refused_before_the_llm(guard, request_mode, response_mode, modes, setting):
    with with_modes(guard, request_mode, response_mode, override=False, **modes) as stack:
        response = stack.chat(json_reply(completion(DENIED)), DENIED)
        assert response.status_code >= 400
        assert stack.llm.requests == []
    if setting:
        guard.process.wait_for_log(setting)


def test_reply_without_its_headers_is_refused(guard):
    with with_modes(guard, "BUFFERED", "BUFFERED", override=False, response_header_mode="SKIP") as stack:
        stack.llm.reply = json_reply(completion(HARMLESS))
        # The status has already gone out, so all that is left is to cut the client off.
        with stack.client.stream("POST", CHAT_PATH, json=chat_request()) as response, pytest.raises(httpx.HTTPError):
            next(response.iter_raw())
    guard.process.wait_for_log("response_header_mode to SEND")


def test_windowed_falls_back_to_buffer_and_says_so_once():
    with (
        running_guard([response_guard(streaming="windowed")]) as guard,
        with_modes(guard, "BUFFERED", "BUFFERED", override=False) as stack,
    ):
        allowed = b"".join(chat_events(HARMLESS))
        assert stack.chat(stream_reply(in_pieces(allowed)), stream=True).content == allowed
        blocked = stack.chat(stream_reply(in_pieces(b"".join(chat_events(HARMLESS + DENIED * 3)))), stream=True)
        assert (blocked.status_code, b"bake" in blocked.content) == (403, False)
        assert guard.process.log().count("falls back to buffer") == 1


def test_streams_arrive_intact_through_two_chained_filters(windowed_guard):
    def add_second_filter(bootstrap):
        filters = connection_manager(bootstrap)["http_filters"]
        filters.insert(0, copy.deepcopy(filters[0]))

    events = chat_events(HARMLESS * 28)
    chunks = [b"".join(events[start : start + 60]) for start in range(0, len(events), 60)]
    expected = b"".join(events)
    assert len(expected) > 130_000
    with proxied(windowed_guard, add_second_filter) as stack, ThreadPoolExecutor(4) as pool:
        bodies = pool.map(lambda _: stack.chat(stream_reply([0.02, *chunks]), stream=True).content, range(100))
        assert sum(body == expected for body in bodies) == 100


def test_verdict_reaches_the_access_log(guard):
    def add_access_log(bootstrap):
        log = {
            "@type": "type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog",
            "log_format": {"text_format_source": {"inline_string": "seen %DYNAMIC_METADATA(semguard)%\n"}},
        }
        connection_manager(bootstrap)["access_log"] = [{"name": "stdout", "typed_config": log}]

    with proxied(guard, add_access_log) as stack:
        stack.chat(json_reply(completion(HARMLESS)))
        stack.chat(json_reply(completion(DENIED)))
        stack.envoy.wait_for_log("deny_match")
        lines = [json.loads(line[5:]) for line in stack.envoy.log().splitlines() if line.startswith("seen ")]
    assert [(line["outcome"], line["side"]) for line in lines] == [("allowed", "response"), ("blocked", "response")]
