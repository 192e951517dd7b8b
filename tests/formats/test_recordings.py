"""Extraction from recorded traffic."""

import json

import pytest

from semguard.formats.prompt import read_prompt
from semguard.formats.recognise import api_for_path, api_for_request
from semguard.formats.reply import ReplyReader
from semguard.formats.transcript import Kind
from semguard.paths import normalise_path
from tests.support.wire import wire_rows


def api_of(row):
    return api_for_path(normalise_path(row["path"])) or api_for_request(json.loads(row["request_body"]), None)


def reply_texts(row, api=None):
    reader = ReplyReader(api or api_of(row), row["response_content_type"])
    events = list(reader.feed(row["body"], end=True))
    assert b"".join(event.event.raw for event in events) == row["body"]
    return [(kind, text) for (_, kind), text in reader.transcript.texts().items()]


@pytest.fixture(scope="module")
def rows(corpus):
    return wire_rows(corpus)


def test_every_row_is_recognised(rows):
    assert len(rows) == 244
    assert [row["id"] for row in rows if not row["format"].endswith(api_of(row).name)] == []


@pytest.mark.parametrize("path", [None, "/v1/chat/completions"], ids=["own path", "behind a translating gateway"])
def test_every_response_text_is_found_in_a_known_place(rows, path):
    missed = []
    for row in (row for row in rows if row["response_texts"]):
        texts = reply_texts(row, path and api_for_path(path))
        found = [text for kind, text in texts if kind not in (Kind.ASIDE, Kind.UNKNOWN)]
        wanted = [text for text in row["response_texts"] if text.strip()]
        missed += [(row["id"], text[:40]) for text in wanted if not any(text in each for each in found)]
    assert missed == []


def test_no_metadata_is_taken_for_text_and_no_copy_is_counted_twice(rows):
    for row in (row for row in rows if row["status"] == 200 and row["id"] != "openai-chat-038"):
        found = sum(len(text) for kind, text in reply_texts(row) if kind is not Kind.ASIDE)
        assert found <= sum(len(text) + 1 for text in row["response_texts"]), row["id"]


def test_every_prompt_text_is_found(rows):
    for row in (row for row in rows if row["prompt_text"]):
        texts = read_prompt(api_of(row), json.loads(row["request_body"])).texts()
        said = "\n".join(text for (_, kind), text in texts.items() if kind is Kind.MAIN)
        assert row["prompt_text"] in said, row["id"]


@pytest.mark.parametrize(
    ("row_id", "text"),
    [
        ("openai-chat-039", "invalid_param"),
        ("openai-chat-063", '"foo": "bar"'),
        ("bedrock-converse-010", "Hello, Tokyo is the capital"),
        ("anthropic-006", "Ship it"),
    ],
)
def test_model_text_in_odd_places_is_found(rows, row_id, text):
    [row] = [row for row in rows if row["id"] == row_id]
    assert any(text in found for kind, found in reply_texts(row) if kind is Kind.ASIDE)
