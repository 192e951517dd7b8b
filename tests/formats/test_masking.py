import json
import re

import pytest
from botocore.eventstream import EventStreamBuffer

from semguard.formats.apis.openai_chat import CHAT
from semguard.formats.masking import CannotMask, Edit, apply_masks
from semguard.formats.reply import ReplyReader
from tests.support.samples import chat_chunk, completion, tokens
from tests.support.wire import wire_rows


def read(body):
    reader = ReplyReader(CHAT, "text/event-stream", for_masking=True)
    return reader, [read.event for read in reader.feed(body, end=True)]


def masked(body, pattern):
    reader, events = read(body if isinstance(body, bytes) else json.dumps(body).encode())
    edits = {
        group: [Edit(*match.span(), '{"X"}') for match in re.finditer(pattern, text)]
        for group, text in reader.transcript.texts().items()
    }
    apply_masks(reader.transcript, edits)
    return b"".join(reader.framing.render(event) if event.documents else event.raw for event in events)


def texts(body):
    return list(read(body)[0].transcript.texts().values())


def test_every_recording_reads_as_masked_after_a_rewrite(corpus):
    pattern = r"(?<!\w)[a-z]{6}(?!\w)"
    rewritten = 0
    for row in (
        row for row in wire_rows(corpus) if row["status"] == 200 and re.search(pattern, str(row["response_texts"]))
    ):
        body = masked(row["body"], pattern)
        assert texts(body) == [re.sub(pattern, '{"X"}', text) for text in texts(row["body"])], row["id"]
        if "amazon" in row["response_content_type"]:
            frames = EventStreamBuffer()
            frames.add_data(body)
            assert len(list(frames)) == len(read(row["body"])[1])
        rewritten += 1
    assert rewritten > 90


def test_mask_lands_in_escaped_arguments_split_across_deltas():
    source = json.dumps({"to": "Zoë\tBrontë", "n": 1})
    body = b"".join(chat_chunk({"tool_calls": [{"function": {"arguments": part}}]}) for part in tokens(source, 2))
    events = [json.loads(line[6:]) for line in masked(body, "ë\tB").splitlines() if line]
    joined = "".join(event["choices"][0]["delta"]["tool_calls"][0]["function"]["arguments"] for event in events)
    assert json.loads(joined) == {"to": 'Zo{"X"}rontë', "n": 1}


def test_logprobs_go_with_the_masked_text():
    reply = completion("Call Ada now")
    reply["choices"][0]["logprobs"] = {"content": [{"token": "Ada"}]}
    assert b"Ada" not in masked(reply, "Ada")


@pytest.mark.parametrize(
    ("message", "pattern"),
    [
        ({"audio": {"data": "UklGRg==", "transcript": "Call Ada"}}, "Ada"),
        ({"tool_calls": [{"function": {"arguments": {"a": "Ada", "b": "Byron"}}}]}, "Ada\nByron"),
        ({"tool_calls": [{"function": {"arguments": '{"a": "Ada", "b": "Byron"}'}}]}, "Ada\nByron"),
        ({"tool_calls": [{"function": {"arguments": {"ada@example.com": 1}}}]}, "ada"),
        ({"content": "Call Ada", "annotations": [{"title": "About Ada"}]}, "(?<=Call )Ada"),
    ],
    ids=["speech", "two values", "two values in a string", "a key", "quoted elsewhere"],
)
def test_mask_with_no_certain_place_is_refused(message, pattern):
    with pytest.raises(CannotMask):
        masked(completion(message), pattern)
