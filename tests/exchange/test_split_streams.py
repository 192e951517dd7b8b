"""A stream's verdict and output do not depend on where the network cuts it."""

import random

import pytest

from tests.support.compression import COMPRESSORS
from tests.support.driver import driving
from tests.support.samples import DENIED, HARMLESS, chat_events, response_guard
from tests.support.wire import wire_rows

# These block about a third of the recordings, many of them part of the way through.
BROAD_RULES = [{"text": text, "threshold": 0.75} for text in ("weather in a city", "numbers and arithmetic", "a story")]


def cut(body, generator):
    points = sorted(generator.randrange(len(body)) for _ in range(generator.choice([1, 7, 60])))
    return [body[start:end] for start, end in zip([0, *points], [*points, len(body)], strict=True)]


@pytest.fixture(autouse=True)
def keep_alives_stay_in_order(monkeypatch):
    monkeypatch.setattr("semguard.exchange.windowed.monotonic", lambda: 0)


@pytest.mark.parametrize("streaming", ["buffer", "windowed"])
def test_recorded_streams_split_anywhere(corpus, streaming):
    generator = random.Random(2026)
    outcomes = set()
    with driving(
        [response_guard(rules={"deny_responses": BROAD_RULES}, streaming=streaming, window_size=60)]
    ) as driver:
        for row in (row for row in wire_rows(corpus) if row["streamed"]):

            def play(chunks, row=row):
                result = driver.call(chunks, row["request_body"].encode(), row["path"], row["response_content_type"])
                return result.verdict["outcome"], result.body

            outcome, output = play([row["body"]])
            assert (output == row["body"]) == (outcome == "allowed"), row["id"]
            outcomes.add(outcome)
            for _ in range(3):
                assert play(cut(row["body"], generator)) == (outcome, output), row["id"]
    assert outcomes == {"allowed", "blocked"}


@pytest.fixture(scope="module")
def windowed():
    with driving([response_guard(streaming="windowed", window_size=50)]) as driver:
        yield driver


FORMS = {
    "lf": lambda body: body,
    "crlf": lambda body: body.replace(b"\n", b"\r\n"),
    "cr": lambda body: body.replace(b"\n", b"\r"),
    "no space": lambda body: body.replace(b"data: ", b"data:"),
    "several data lines": lambda body: body.replace(b', "choices"', b',\ndata: "choices"'),
    "comments and fields": lambda body: b"\xef\xbb\xbf" + body.replace(b"data: ", b": hi\nid: 1\nevent: x\ndata: "),
    "unterminated": lambda body: body[: body.rindex(b"\n\ndata: {")],
    "ndjson": lambda body: body.replace(b"data: [DONE]\n\n", b"").replace(b"data: ", b"").replace(b"\n\n", b"\r\n"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("text", "outcome"), [(HARMLESS, "allowed"), (HARMLESS + DENIED, "blocked")], ids=["", "no"])
def test_every_legal_form_a_byte_at_a_time(windowed, form, text, outcome):
    body = FORMS[form](b"".join(chat_events("面包 🙂\u0085\u2028 " + text)))
    whole = windowed.call([body])
    bytewise = windowed.call([body[at : at + 1] for at in range(len(body))])
    assert (whole.verdict["outcome"], whole.body == body) == (outcome, outcome == "allowed")
    assert (bytewise.verdict["outcome"], bytewise.body) == (outcome, whole.body)


@pytest.mark.parametrize("encoding", COMPRESSORS)
def test_compressed_stream_split_anywhere_goes_out_decoded(windowed, encoding):
    body = b"".join(chat_events(HARMLESS))
    compressed = COMPRESSORS[encoding](body)
    chunks = [compressed[at : at + 3] for at in range(0, len(compressed), 3)]
    assert windowed.call(chunks, reply_headers={"content-encoding": encoding}).body == body
