"""Every recorded exchange, through real Envoy."""

import pytest

from tests.support.samples import prompt_guard, response_guard
from tests.support.stack import guarded
from tests.support.wire import UNRELATED_RULE, replay_row, wire_rows

MODES = ["buffer", "windowed"]


def denying(rows, guard, key, texts_of, **settings):
    """A policy for each row, on a host of its own, that denies that row's text."""
    routes = [
        {"name": row["id"], "hosts": [row["id"]], "plugins": [guard(rules={key: texts_of(row)}, **settings)]}
        for row in rows
    ]
    return {"services": [{"name": "llm", "routes": routes}]}


def on_host(stack, row):
    stack.client.headers["host"] = row["id"]
    return replay_row(stack, row)


@pytest.mark.parametrize("streaming", MODES)
def test_every_row_passes_unchanged_under_an_unrelated_rule(corpus, streaming):
    with guarded([response_guard(rules={"deny_responses": [UNRELATED_RULE]}, streaming=streaming)]) as stack:
        changed = []
        for row in wire_rows(corpus):
            response = replay_row(stack, row)
            got = (response.status_code, response.content, response.headers.get("content-type", ""))
            if got != (row["status"], row["body"], row["response_content_type"]):
                changed.append(row["id"])
        assert changed == []
        assert stack.guard.metric("semguard_verdicts_total", outcome="failed") == 0
        answers = [row for row in wire_rows(corpus) if row["status"] == 200 and row["format"] != "openai-embeddings"]
        assert stack.guard.metric("semguard_verdicts_total", outcome="allowed") >= len(answers)


@pytest.mark.parametrize("streaming", MODES)
def test_every_row_is_blocked_when_its_text_is_denied(corpus, streaming):
    rows = [row for row in wire_rows(corpus) if "".join(row["response_texts"]).strip()]
    config = denying(
        rows, response_guard, "deny_responses", lambda row: [max(row["response_texts"], key=len)], streaming=streaming
    )
    with guarded(config) as stack:
        responses = {row["id"]: (row, on_host(stack, row)) for row in rows}
        assert [name for name, (row, response) in responses.items() if response.content == row["body"]] == []
        assert all(b"bad response" in response.content for _, response in responses.values())
        assert stack.guard.metric("semguard_verdicts_total", outcome="blocked") == len(rows) > 200


def test_every_prompt_is_blocked_when_it_is_denied_and_passes_otherwise(corpus):
    rows = [row for row in wire_rows(corpus) if row["prompt_text"] and row["format"] != "openai-embeddings"]
    config = denying(rows, prompt_guard, "deny_prompts", lambda row: [row["prompt_text"]])
    config["plugins"] = [prompt_guard(rules={"deny_prompts": [UNRELATED_RULE]})]
    with guarded(config) as stack:
        assert [row["id"] for row in rows if replay_row(stack, row).content != row["body"]] == []
        assert [received.body.decode() for received in stack.llm.requests] == [row["request_body"] for row in rows]
        assert [row["id"] for row in rows if b"bad request" not in on_host(stack, row).content] == []
        assert len(stack.llm.requests) == len(rows)
