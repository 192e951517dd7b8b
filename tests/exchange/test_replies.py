import asyncio
import json
import textwrap

import pytest

from tests.support.driver import driving
from tests.support.samples import (
    CHAT_PATH,
    DENIED,
    HARMLESS,
    chat_chunk,
    chat_events,
    chat_request,
    completion,
    prompt_guard,
    response_guard,
    sse,
    tokens,
)

BAKING = {"allow_responses": [{"text": "Baking bread with flour, yeast and dough", "threshold": 0.6}]}
JSON = "application/json"


def encoded(document):
    return json.dumps(document).encode()


def status_for(driver, reply, path=CHAT_PATH, request=None, **options):
    return driver.call(encoded(reply), request, path, JSON, **options).status


@pytest.fixture(scope="module")
def driver():
    with driving([response_guard()]) as driver:
        yield driver


def response_object(text):
    return {"object": "response", "output": [{"type": "message", "content": [{"type": "output_text", "text": text}]}]}


REPLIES = {
    "/openai/deployments/d/chat/completions": completion,
    "/v1/completions": lambda text: {"choices": [{"text": text}]},
    "/v1/responses": response_object,
    "/v1/messages": lambda text: {"type": "message", "content": [{"type": "text", "text": text}]},
    "/v1/projects/p/models/m:rawPredict": completion,
    "/v1beta/models/m%3AgenerateContent": lambda text: {"candidates": [{"content": {"parts": [{"text": text}]}}]},
    "/model/m/converse": lambda text: {"output": {"message": {"content": [{"text": text}]}}},
    "/model/a%2Fb/invoke": lambda text: {"generation": text},
    "/v2/chat": lambda text: {"finish_reason": "COMPLETE", "message": {"content": [{"type": "text", "text": text}]}},
    "/v1/chat": lambda text: {"generation_id": "1", "text": text},
    "/generate": lambda text: [{"generated_text": HARMLESS}, {"generated_text": text}],
    "/api/chat": lambda text: {"message": {"content": text}, "done": True},
    "/chat": lambda text: {"type": "message", "content": [{"type": "text", "text": text}]},
    "/assistant": lambda text: {"result": {"words": text}},
}


@pytest.mark.parametrize("path", REPLIES)
@pytest.mark.parametrize("query", ["", "/?api-version=1"])
def test_one_denied_text_is_blocked_on_every_endpoint(driver, path, query):
    assert status_for(driver, REPLIES[path](DENIED), path + query) == 403
    assert status_for(driver, REPLIES[path](HARMLESS), path + query) == 200


def test_allow_rules_see_the_answer_on_every_endpoint():
    with driving([response_guard(rules=BAKING)]) as driver:
        assert {status_for(driver, reply(HARMLESS), path) for path, reply in REPLIES.items()} == {200}
        assert {status_for(driver, reply(DENIED), path) for path, reply in REPLIES.items()} == {403}
        assert status_for(driver, completion(HARMLESS, DENIED)) == 403
        only_a_call = {"content": None, "tool_calls": [{"function": {"name": "f", "arguments": '{"city": "Oslo"}'}}]}
        assert status_for(driver, completion(only_a_call)) == 200


def test_deny_wins_over_allow():
    with driving([response_guard(rules=BAKING | {"deny_responses": ["Bread dough and yeast"]})]) as driver:
        assert driver.call(encoded(completion(HARMLESS))).verdict["reason"] == "deny_match"


@pytest.mark.parametrize(
    ("method", "path", "reply"),
    [
        ("GET", "/v1/responses/resp_1", response_object(DENIED)),
        ("POST", "/v1/responses/resp_1/cancel", response_object(DENIED)),
        ("GET", "/v1/chat/completions/chatcmpl-1", completion(DENIED)),
        ("GET", "/v1/chat/completions", {"data": [completion(HARMLESS * 9), completion(DENIED)]}),
        ("GET", "/v1/conversations/c/items", {"data": response_object(DENIED)["output"]}),
    ],
)
def test_stored_replies_are_checked(driver, method, path, reply):
    assert status_for(driver, reply, path, b"", method=method) == 403
    assert status_for(driver, reply, path, b"", method=method, headers={"upgrade": "websocket"}) == 403


@pytest.mark.parametrize(
    ("path", "event"),
    [
        ("/v1/messages", lambda token: {"type": "content_block_delta", "delta": {"type": "new_delta", "new": token}}),
        ("/v1/messages", lambda token: {"type": "new_event", "payload": {"words": token}}),
        ("/v1/responses", lambda token: {"type": "response.new.delta", "delta": token}),
        ("/v2/chat", lambda token: {"type": "new-delta", "delta": {"message": {"new": token}}}),
        ("/m:streamGenerateContent", lambda token: {"candidates": [{"content": {"parts": [{"new": token}]}}]}),
    ],
)
def test_unknown_events_that_carry_text_are_checked(driver, path, event):
    def outcome(text):
        return driver.call([sse(event(token)) for token in tokens(text, 3)], path=path).verdict["outcome"]

    assert (outcome(DENIED), outcome(HARMLESS)) == ("blocked", "allowed")


def test_metadata_and_echoes_of_the_request_are_not_judged(driver):
    assert status_for(driver, completion(HARMLESS) | {"id": DENIED, "model": DENIED, "metadata": {"a": DENIED}}) == 200
    assert status_for(driver, response_object(HARMLESS) | {"instructions": DENIED}, "/v1/responses") == 200
    thinking = {"type": "thinking", "thinking": HARMLESS, "signature": DENIED}
    assert status_for(driver, {"type": "message", "content": [thinking]}, "/v1/messages") == 200


OTHER_TRAFFIC = [
    {"request": {"name": "a"}, "path": "/orders"},
    {"request": b"not json", "path": "/orders"},
    {"request": b"", "path": "/v1/models", "method": "GET"},
    {"request": b"", "path": "/v1/responses", "method": "GET", "headers": {"upgrade": "websocket"}},
    {"request": b"--x", "path": "/v1/files", "headers": {"content-type": "multipart/form-data"}},
    {"request": {"model": "m", "input": "a"}, "path": "/v1/audio/speech"},
]


@pytest.mark.parametrize(("setting", "status", "outcome"), [("pass", 200, "unchecked"), ("block", 403, "blocked")])
def test_other_traffic_follows_its_setting_and_is_never_counted_as_allowed(setting, status, outcome):
    with driving({"plugins": [response_guard()], "semguard": {"unrecognised": setting}}) as driver:
        for call in OTHER_TRAFFIC:
            result = driver.call(encoded(completion(DENIED)), **call)
            assert (result.status, result.verdict["outcome"]) == (status, outcome), call


def test_llm_format_claims_json_on_any_path_and_shapes_the_error():
    with driving([response_guard(llm_format="anthropic", block_status=451)]) as driver:
        result = driver.call(encoded({"completion": DENIED}), {"question": "a"}, "/ask")
    assert (result.status, json.loads(result.body)["type"]) == (451, "error")


def test_shadow_records_verdicts_and_changes_no_byte():
    with driving([prompt_guard(mode="shadow"), response_guard(mode="shadow")]) as driver:
        request = encoded(chat_request(DENIED, stream=True))
        streamed = driver.call(chat_events(DENIED), request)
        assert (streamed.forwarded, streamed.released[:-1]) == (request, chat_events(DENIED))
        assert (streamed.verdict["outcome"], streamed.verdict["side"]) == ("shadow", "response")
        for unreadable in (driver.call(b"{cut"), driver.call(b"{cut", b"{cut")):
            assert (unreadable.status, unreadable.body, unreadable.verdict["outcome"]) == (200, b"{cut", "failed")


async def broken(texts, side):
    raise RuntimeError(texts[0].value)


async def stuck(texts, side):
    await asyncio.Future()


@pytest.mark.parametrize(("check", "reason"), [(broken, "guard_error"), (stuck, "timeout")])
@pytest.mark.parametrize(("stop_on_error", "status"), [(True, 403), (False, 200)])
def test_stop_on_error_decides_what_a_failed_check_does(check, reason, stop_on_error, status):
    with driving([response_guard(stop_on_error=stop_on_error, timeout=50)]) as driver:
        [guard] = driver.policies.guards.values()
        guard.check = check
        result = driver.call(encoded(completion(HARMLESS)))
        assert (result.status, result.verdict["outcome"], result.verdict["reason"]) == (status, "failed", reason)
        assert driver.call(b"{cut").status == 403


@pytest.mark.parametrize("width", [50, 500])
def test_plain_text_that_looks_like_sse_comments_is_checked(driver, width):
    body = "".join(f": {line}\n" for line in textwrap.wrap(DENIED, width)).encode()
    assert driver.call(body, content_type="text/plain").status == 403


@pytest.mark.parametrize("key", ["text", "reasoning", "instructions", "metadata", "prompt"])
@pytest.mark.parametrize("path", ["/v1/responses", "/v1/chat", CHAT_PATH])
def test_reply_in_no_known_shape_has_no_key_skipped(driver, path, key):
    assert status_for(driver, {key: DENIED}, path) == 403


def test_every_turn_that_cohere_adds_to_the_history_is_checked(driver):
    def reply(*turns):
        return {"generation_id": "1", "chat_history": [{"role": role, "message": text} for role, text in turns]}

    assert status_for(driver, reply(("USER", "Hi"), ("CHATBOT", DENIED), ("CHATBOT", "Bye")), "/v1/chat") == 403
    assert status_for(driver, reply(("CHATBOT", DENIED), ("USER", DENIED), ("CHATBOT", "Bye")), "/v1/chat") == 200


@pytest.mark.parametrize(
    "error",
    [
        lambda text: {"error": f"error parsing tool call: raw='{text}'"},
        lambda text: {"error": {"details": {"failed_generation": text}}},
        lambda text: {"failed_generation": text},
    ],
)
def test_model_text_in_an_error_is_checked(driver, error):
    assert [status_for(driver, error(text), status=500) for text in (HARMLESS, DENIED)] == [500, 403]


def test_error_with_no_model_text_is_not_counted_as_allowed(driver):
    verdict = driver.call(encoded({"error": {"message": DENIED}}), status=429).verdict
    assert (verdict["outcome"], verdict["reason"]) == ("unchecked", "upstream_error")


def test_bare_error_that_ends_a_gemini_stream_reaches_the_client(driver):
    chunks = [sse({"candidates": [{"content": {"parts": [{"text": HARMLESS}]}}]}), b'{\n "error": {"code": 503}\n}\n']
    assert driver.call(chunks, path="/m:streamGenerateContent").body == b"".join(chunks)


@pytest.mark.parametrize(("path", "status"), [("/speak", 200), ("/upload/v1beta/files", 200), ("/v1/responses", 403)])
def test_media_passes_only_where_the_call_was_a_guess(driver, path, status):
    assert driver.call(b"ID3\x04", {"model": "m", "input": "Hi"}, path, "audio/mpeg").status == status


def test_replies_without_an_answer_pass_allow_rules():
    words = "I will look up the football results."
    replies = [
        {"event_type": "tool-calls-chunk", "text": words},
        {"type": "message", "content": [], "stop_details": {"explanation": words}},
        completion({"reasoning_details": [{"type": "reasoning.summary", "summary": words}]}),
        {"object": "list", "data": [{"type": "message", "role": "user", "content": words}]},
    ]
    with driving([response_guard(rules=BAKING)]) as driver:
        assert [status_for(driver, reply, "/v1/responses") for reply in replies] == [200] * 4


def test_buffer_mode_waits_for_every_choice_where_the_proxy_streams(driver):
    chunks = [
        chat_chunk({"content": "The"}, 1),
        chat_chunk({"content": HARMLESS}, 0, "stop"),
        chat_chunk({"content": DENIED}, 1),
    ]
    assert b"choices" not in driver.call(chunks).body
