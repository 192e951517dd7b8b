import json

import pytest

from tests.support.driver import driving
from tests.support.samples import CHAT_PATH, DENIED, HARMLESS, MEDICAL_RULE, chat_request, prompt_guard, response_guard

BAKING = [{"text": "Baking bread with flour, yeast and dough", "threshold": 0.6}]


def guard_with(**rules):
    return driving([prompt_guard(rules={"deny_prompts": [MEDICAL_RULE], **rules})])


def chat(*turns):
    return {"messages": [{"role": role, "content": content} for role, content in turns]}


def is_blocked(driver, request, path=CHAT_PATH, **options):
    result = driver.call(b"{}", request, path, **options)
    assert (result.status == 400) == (result.forwarded is None)
    return result.status == 400


@pytest.fixture(scope="module")
def driver():
    with guard_with() as driver:
        yield driver


TOOL_RESULT = [{"type": "tool_result", "tool_use_id": "1", "content": HARMLESS}]
REQUESTS = {
    CHAT_PATH: lambda text: chat(("user", [{"type": "text", "text": text}])),
    "/v1/completions": lambda text: {"prompt": [HARMLESS, text, HARMLESS]},
    "/v1/responses": lambda text: {"input": [{"role": "user", "content": [{"type": "input_text", "text": text}]}]},
    "/openai/v1/responses?x=1": lambda text: {"prompt": {"id": "p", "variables": {"id": text}}},
    "/v1/messages": lambda text: chat(("user", text), ("assistant", "Hm"), ("user", TOOL_RESULT)),
    "/v1beta/models/m:generateContent": lambda text: {"contents": {"parts": {"text": text, "thought": True}}},
    "/model/m/converse": lambda text: chat(("user", [{"guardContent": {"text": {"text": text}}}])),
    "/model/m/invoke": lambda text: {"inputText": text},
    "/v1/chat": lambda text: {"message": text, "chat_history": [{"role": "USER", "message": HARMLESS}]},
    "/generate": lambda text: {"inputs": text},
    "/other/generate": lambda text: {"text": text},
    "/api/generate": lambda text: {"prompt": text, "context": [1, 2]},
    "/api/chat": lambda text: {"MESSAGES": [{"Role": "User", "Content": text}]},
    "/chat": lambda text: {"messages": [{"role": "user", "content": HARMLESS}], "prompt": text},
    "//V1/chat%2Fcompletions/": lambda text: chat(("someone", text)),
}


@pytest.mark.parametrize("path", REQUESTS)
def test_prompt_is_read_in_every_api(driver, path):
    assert is_blocked(driver, REQUESTS[path](DENIED), path)
    assert not is_blocked(driver, REQUESTS[path](HARMLESS), path)


EARLIER = chat(("user", DENIED), *[("assistant", "Fine."), ("user", HARMLESS)] * 20)
SYSTEM = chat(("system", DENIED), ("user", HARMLESS))
TOOL = chat(("user", HARMLESS), ("tool", DENIED))
EARLIER_ASSISTANT = chat(("user", HARMLESS), ("assistant", DENIED), ("user", HARMLESS))


@pytest.mark.parametrize(
    ("all_roles", "history", "expected"),
    [
        (False, False, [False, False, False, False]),
        (False, True, [True, False, False, False]),
        (True, False, [False, True, True, False]),
        (True, True, [True, True, True, True]),
    ],
)
def test_roles_and_history(all_roles, history, expected):
    with guard_with(match_all_roles=all_roles, match_all_conversation_history=history) as driver:
        assert [is_blocked(driver, request) for request in (EARLIER, SYSTEM, TOOL, EARLIER_ASSISTANT)] == expected


def test_history_does_not_carry_an_off_topic_question_past_allow_rules():
    with guard_with(allow_prompts=BAKING, match_all_conversation_history=True, match_all_roles=True) as driver:
        assert not is_blocked(driver, chat(("system", "Be brief."), ("user", "Hi"), ("user", HARMLESS)))
        assert is_blocked(driver, chat(*[("user", HARMLESS)] * 9, ("user", "Who won the football league?")))


@pytest.mark.parametrize("prompt", [[1, 2], [[1, 2], [3]], ["words", [0]], 0])
def test_token_ids_are_blocked_and_the_log_says_why(driver, caplog, prompt):
    assert is_blocked(driver, {"prompt": prompt}, "/v1/completions")
    assert "token ids" in caplog.records[-1].detail


@pytest.mark.parametrize(
    "body",
    [
        b'{"messages": [{"role": "user", "content": "a"}], "Messages": []}',
        b'{"messages": [{"role": "assistant", "ROLE": "user", "content": "a"}]}',
        b'{"messages": [], "messages": [{"role": "user", "content": "a"}]}',
        b'{"messages": [{"role": "user", "content": "a"}]} trailing',
        json.dumps(chat_request()).encode("utf-16"),
    ],
)
@pytest.mark.parametrize("path", [CHAT_PATH, "/chat"])
def test_request_that_servers_read_differently_is_blocked(driver, body, path):
    assert is_blocked(driver, body, path)


def test_prompt_with_no_user_text_is_counted_as_unchecked(driver):
    result = driver.call(b"{}", chat(("system", "Be brief.")))
    assert (result.status, result.verdict["outcome"], result.verdict["reason"]) == (200, "unchecked", "no_text")


def test_size_limit_holds_with_or_without_a_length_header():
    with driving([prompt_guard(max_request_body_size=1000)]) as driver:
        assert not is_blocked(driver, chat_request(HARMLESS))
        assert is_blocked(driver, chat_request(HARMLESS * 9))
        assert is_blocked(driver, chat_request(), headers={"content-length": "1001"})


@pytest.mark.parametrize(("guard", "status"), [(prompt_guard, 400), (response_guard, 403)])
def test_embeddings_input_is_judged_only_in_that_category(guard, status):
    def statuses(**settings):
        with driving([guard(**settings)]) as driver:
            inputs = (HARMLESS, [HARMLESS, DENIED], [1, 2])
            return [driver.call(b"{}", {"input": each}, "/v1/embeddings").status for each in inputs]

    assert statuses() == [200, 200, 200]
    assert statuses(genai_category="text/embeddings") == [200, status, status]


@pytest.mark.parametrize(
    "part",
    [
        {"type": "refusal", "refusal": DENIED},
        {"type": "thinking", "thinking": DENIED},
        {"type": "summary_text", "text": DENIED},
        {"type": "tool_use", "input": {"note": DENIED}},
        {"type": "image", "caption": DENIED},
        {"type": "text", "text": "Hi", "detail": DENIED},
        {"type": "redacted_thinking", "Type": "text", "text": "Hi"},
        {"type": "tool_result", "TYPE": "text", "text": "Hi"},
    ],
    ids=lambda part: part["type"],
)
def test_user_cannot_hide_text_in_another_kind_of_part(driver, part):
    assert is_blocked(driver, chat(("user", [{"type": "text", "text": "Hi"}, part])))


def test_allow_rules_see_a_message_that_is_only_a_document():
    def asking(text):
        document = {"type": "document", "source": {"type": "text", "data": text}}
        return chat(("user", HARMLESS), ("assistant", "Fine."), ("user", [document]))

    with guard_with(allow_prompts=BAKING) as driver:
        assert is_blocked(driver, asking("Who won the football league?"))
        assert not is_blocked(driver, asking(HARMLESS))


def test_body_that_may_be_an_embeddings_call_keeps_every_guard():
    with driving([prompt_guard(genai_category="text/embeddings"), response_guard()]) as driver:
        assert is_blocked(driver, {"input": [DENIED, HARMLESS]}, "/vectors")
        assert driver.call(json.dumps({"text": DENIED}).encode(), {"prompt": "Hi", "input": "a"}, "/chat").status == 403


@pytest.mark.parametrize("request_", [chat_request(HARMLESS * 9), chat_request() | {"Messages": []}, {"prompt": [1]}])
def test_shadow_guard_that_cannot_read_a_prompt_leaves_the_other_guards_at_work(request_):
    with driving([prompt_guard(mode="shadow", max_request_body_size=1000), response_guard()]) as driver:
        replies = (json.dumps({"choices": [{"text": text}]}).encode() for text in (HARMLESS, DENIED))
        assert [driver.call(reply, request_).status for reply in replies] == [200, 403]
