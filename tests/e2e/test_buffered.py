"""The response guard in its default mode, through real Envoy."""

import gzip
import json

import httpx
import openai
import pytest

from tests.support.compression import COMPRESSORS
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
    response_guard,
    stream_reply,
    tokens,
)
from tests.support.stack import guarded

BLOCK = {"error": {"message": "bad response", "type": "invalid_request_error", "param": None, "code": None}}


@pytest.fixture(scope="module")
def stack():
    with guarded([response_guard()]) as stack:
        yield stack


@pytest.fixture
def sdk(stack):
    with openai.OpenAI(base_url=f"{stack.url}/v1", api_key="sk-test-credential", max_retries=0) as client:
        yield client


def tool_call(arguments, call_id="call_1"):
    return {"id": call_id, "type": "function", "function": {"name": "note", "arguments": arguments}}


def assert_blocked(response):
    assert (response.status_code, response.json()) == (403, BLOCK)


def raw_post(stack, path=CHAT_PATH, **request):
    with stack.client.stream("POST", path, **request) as response:
        return response, b"".join(response.iter_raw())


def test_sdk_gets_an_allowed_answer(stack, sdk):
    stack.llm.reply = json_reply(completion(HARMLESS))
    assert sdk.chat.completions.create(**chat_request()).choices[0].message.content == HARMLESS


@pytest.mark.parametrize("stream", [False, True])
def test_sdk_raises_on_a_denied_answer(stack, sdk, stream):
    stack.llm.reply = json_reply(completion(DENIED))
    with pytest.raises(openai.PermissionDeniedError, match="bad response"):
        sdk.chat.completions.create(**chat_request(stream=stream))


def test_sdk_rebuilds_the_whole_reply_from_the_replayed_stream(stack, sdk):
    calls = [tool_call('{"city": "Zürich"}'), tool_call('{"n": 2}', "call_2")]
    reply = completion("Grüße 🙂 " + HARMLESS, {"content": None, "tool_calls": calls})
    reply["choices"][1]["finish_reason"] = "tool_calls"
    stack.llm.reply = json_reply(reply)
    with sdk.chat.completions.stream(**chat_request(stream_options={"include_usage": True})) as stream:
        final = stream.get_final_completion()
    first, second = final.choices
    assert (first.message.content, first.finish_reason) == ("Grüße 🙂 " + HARMLESS, "stop")
    assert [(call.id, call.function.arguments) for call in second.message.tool_calls] == [
        ("call_1", '{"city": "Zürich"}'),
        ("call_2", '{"n": 2}'),
    ]
    assert (second.finish_reason, final.usage.total_tokens) == ("tool_calls", 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_sdk_streams_a_legacy_completion(stack, sdk):
    choice = {"index": 0, "text": HARMLESS, "finish_reason": "length"}
    stack.llm.reply = json_reply({"id": "c", "object": "text_completion", "choices": [choice]})
    [chunk] = sdk.completions.create(model="m", prompt="Hello", stream=True)
    assert (chunk.choices[0].text, chunk.choices[0].finish_reason) == (HARMLESS, "length")


def test_replay_is_terminated_sse_of_the_stated_length_with_no_unasked_usage(stack):
    response = stack.chat(json_reply(completion("été " * 5)), stream=True)
    assert response.headers["content-type"].startswith("text/event-stream")
    assert int(response.headers["content-length"]) == len(response.content)
    assert response.content.endswith(b"\n\ndata: [DONE]\n\n")
    assert b"usage" not in response.content


@pytest.mark.parametrize(
    ("sent", "forwarded"),
    [
        ('{"stream":true,"n":1.50,"x":"é\\u00e9"}', '{"stream":false,"n":1.50,"x":"é\\u00e9"}'),
        ('{ "stream_options": {"include_usage": true},\n "stream" : true }\n', '{\n "stream" : false }\n'),
        ('{"a":{"stream":true},"stream":true,"stream_options":null}', '{"a":{"stream":true},"stream":false}'),
        ('{"stream": false, "seed": 1e999}', '{"stream": false, "seed": 1e999}'),
    ],
)
def test_only_the_stream_members_of_a_request_change(stack, sent, forwarded):
    stack.llm.reply = json_reply(completion(HARMLESS))
    assert stack.client.post(CHAT_PATH, content=sent.encode()).status_code == 200
    received = stack.llm.requests[-1]
    assert received.body == forwarded.encode()
    assert received.headers["content-length"] == str(len(forwarded.encode()))


@pytest.mark.parametrize("content_type", ["text/event-stream", "application/json"])
def test_upstream_that_streams_anyway_is_judged_and_released_unchanged(stack, content_type):
    response = stack.chat(Reply(chat_events(HARMLESS), content_type), stream=True)
    assert response.content == b"".join(chat_events(HARMLESS))
    assert_blocked(stack.chat(Reply(chat_events(DENIED), content_type), stream=True))


def test_block_has_nothing_from_the_upstream(stack):
    response = stack.chat(json_reply(completion(DENIED), headers={"x-upstream": "1", "set-cookie": "a=b"}))
    assert_blocked(response)
    assert set(response.headers) <= {"content-type", "content-length", "date", "server"}


@pytest.mark.parametrize(
    "message",
    [
        {"content": [{"type": "text", "text": part} for part in tokens(DENIED)]},
        {"content": [None, 7, {"type": "image_url", "image_url": {"url": "x"}}, {"text": 1}, [DENIED]]},
        {"content": None, "refusal": DENIED},
        {"content": HARMLESS * 5, "reasoning_content": DENIED},
        {"content": DENIED, "reasoning": HARMLESS * 50},
        {"content": None, "tool_calls": [tool_call('{"a":["' + "".join(f"\\u{ord(c):04x}" for c in DENIED) + '"]}')]},
        {"content": None, "tool_calls": [tool_call({"id": DENIED})]},
        {"content": None, "function_call": {"name": "f", "arguments": DENIED}},
    ],
    ids=["parts", "malformed parts", "refusal", "reasoning", "long reasoning", "escaped", "object", "not json"],
)
def test_denied_text_is_found_anywhere_in_a_message(stack, message):
    assert_blocked(stack.chat(json_reply(completion(message))))


def test_denied_text_in_the_second_choice_blocks(stack):
    assert_blocked(stack.chat(json_reply(completion(HARMLESS * 20, DENIED))))
    pairs = zip(tokens(HARMLESS * 2), tokens(DENIED), strict=False)
    interleaved = [chat_chunk({"content": token}, index) for pair in pairs for index, token in enumerate(pair)]
    assert_blocked(stack.chat(stream_reply(interleaved)))


def test_denied_arguments_split_across_deltas_block(stack):
    fragments = tokens(json.dumps({"note": DENIED}), 3)
    chunks = [chat_chunk({"tool_calls": [{"index": 0, "function": {"arguments": part}}]}) for part in fragments]
    assert_blocked(stack.chat(stream_reply(chunks)))


@pytest.mark.parametrize("position", [0, 50, 100])
def test_denied_passage_is_caught_anywhere_in_a_long_answer(stack, position):
    paragraphs = [HARMLESS] * 100
    assert stack.chat(json_reply(completion(" ".join(paragraphs)))).status_code == 200
    paragraphs.insert(position, DENIED * 2)
    assert_blocked(stack.chat(json_reply(completion(" ".join(paragraphs)))))


@pytest.mark.parametrize("encoding", COMPRESSORS)
def test_compressed_reply_is_checked_and_passes_byte_for_byte(stack, encoding):
    def reply(text):
        return Reply(
            COMPRESSORS[encoding](json.dumps(completion(text)).encode()), headers={"content-encoding": encoding}
        )

    assert_blocked(stack.chat(reply(DENIED)))
    stack.llm.reply = allowed = reply(HARMLESS)
    response, raw = raw_post(stack, json=chat_request())
    assert (raw, response.headers["content-encoding"]) == (allowed.body, encoding)
    response, raw = raw_post(stack, json=chat_request(stream=True))
    assert "content-encoding" not in response.headers
    assert HARMLESS.encode() in raw


@pytest.mark.parametrize("encoding", COMPRESSORS)
@pytest.mark.parametrize("stream", [False, True])
def test_compressed_request_is_read(stack, encoding, stream):
    stack.llm.reply = json_reply(completion(HARMLESS))
    body = COMPRESSORS[encoding](json.dumps(chat_request(stream=stream)).encode())
    assert stack.client.post(CHAT_PATH, content=body, headers={"content-encoding": encoding}).status_code == 200
    received = stack.llm.requests[-1]
    if stream:
        assert (received.json()["stream"], received.headers["content-encoding"]) == (False, None)
    else:
        assert (received.body, received.headers["content-encoding"]) == (body, encoding)


GOOD = json.dumps(completion(HARMLESS)).encode()


@pytest.mark.parametrize(
    ("reply", "logged"),
    [
        (Reply(GOOD[:-9]), "malformed or cut off"),
        (Reply(gzip.compress(GOOD)[:-9], headers={"content-encoding": "gzip"}), "compressed body is cut off"),
        (Reply(GOOD, headers={"content-encoding": "compress"}), "content-encoding is not one of"),
        (Reply(GOOD, headers={"content-encoding": "br"}), "not valid br"),
        (Reply(gzip.compress(b" " * (33 << 20), 1), headers={"content-encoding": "gzip"}), "inflates past the limit"),
        (Reply(GOOD.replace(b'"content"', b'"content": "a", "content"')), "duplicate key"),
        (Reply(HARMLESS.encode(), "text/plain"), "neither JSON nor an event stream"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_reply_looks_like_a_block_and_is_logged_as_what_it_was(stack, reply, logged):
    assert_blocked(stack.chat(reply))
    stack.guard.process.wait_for_log(logged)


@pytest.mark.parametrize("headers", [{}, {"content-encoding": "compress"}])
def test_unreadable_request_never_reaches_the_llm(stack, headers):
    before = len(stack.llm.requests)
    assert_blocked(stack.client.post(CHAT_PATH, content=b'{"messages": [', headers=headers))
    assert len(stack.llm.requests) == before


def test_json_that_clients_accept_passes(stack):
    body = b"\xef\xbb\xbf" + GOOD.replace(b"To bake", b"\\ud83d To bake").replace(b": 3", b": " + b"9" * 5000)
    assert stack.chat(Reply(body)).content == body


def test_large_bodies_pass_in_both_directions(stack):
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * (6 << 20)}}
    reply = json_reply(completion({"content": [{"type": "text", "text": HARMLESS}, image]}))
    assert stack.chat(reply, [image]).content == reply.body
    assert len(stack.llm.requests[-1].body) > 6 << 20


@pytest.mark.parametrize("mebibytes", [33, 70], ids=["over our limit", "over the proxy's buffer"])
def test_oversized_reply_with_no_length_is_blocked(stack, mebibytes):
    assert_blocked(stack.chat(Reply([GOOD, *[b" " * (1 << 20)] * mebibytes])))


@pytest.mark.parametrize("path", ["/v1/embeddings", "/v1/audio/speech", "/downloads/model"])
def test_routes_without_text_are_not_buffered(stack, path):
    def until_the_client_has_the_start():
        yield b"start"
        while not seen:
            yield 0.01

    seen = []
    stack.llm.reply = Reply(until_the_client_has_the_start())
    with stack.client.stream("POST", path, json={"data": "a"}, timeout=10) as response:
        seen.append(next(response.iter_raw()))
    assert seen == [b"start"]


@pytest.mark.parametrize("reply", [Reply(status=204), Reply(), Reply([]), stream_reply([0.05])])
def test_empty_replies_finish(stack, reply):
    response = stack.chat(reply)
    assert (response.status_code, response.content) == (reply.status, b"")


@pytest.mark.parametrize(
    "reply",
    [
        json_reply({"error": {"message": DENIED}}, status=429),
        Reply(b"<html>Bad gateway</html>", "text/html", 502),
        Reply(b"??", status=500, headers={"content-encoding": "compress"}),
    ],
)
def test_upstream_errors_pass_unchanged(stack, reply):
    stack.llm.reply = reply
    response, raw = raw_post(stack, json=chat_request(stream=True))
    assert (response.status_code, raw) == (reply.status, reply.body)


def test_upstream_error_that_carries_denied_model_text_is_blocked(stack):
    assert_blocked(stack.chat(json_reply({"error": {"message": "no", "failed_generation": DENIED}}, status=400)))


def test_header_bytes_that_are_not_utf8_do_no_harm(stack):
    stack.llm.reply = json_reply(completion(DENIED), headers={"x-note": "\xff\xfe"})
    assert_blocked(stack.client.post(CHAT_PATH, json=chat_request(), headers=httpx.Headers([(b"x-a", b"\xff\xfe")])))


def test_log_has_the_request_id_and_no_text_or_credential(stack):
    stack.llm.reply = json_reply(completion(DENIED))
    headers = {"x-request-id": 'id-"7', "authorization": "Bearer sk-test-credential"}
    stack.client.post(CHAT_PATH + "?key=sk-test-credential", json=chat_request("my private words"), headers=headers)
    stack.guard.process.wait_for_log('id-\\"7')
    log = stack.guard.process.log()
    [line] = [line for line in map(json.loads, log.splitlines()) if line.get("request_id") == 'id-"7']
    assert (line["outcome"], line["reason"]) == ("blocked", "deny_match")
    assert not any(secret in log for secret in ("sk-test", "private words", "antibiotics", "knead"))


def test_upstream_error_with_no_body_is_not_counted_as_allowed(stack):
    before = stack.guard.metric("semguard_verdicts_total", reason="upstream_error")
    assert stack.chat(Reply(status=502)).status_code == 502
    assert stack.guard.metric("semguard_verdicts_total", reason="upstream_error") == before + 1
