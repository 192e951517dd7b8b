"""Recorded exchanges from the corpus."""

import base64
import json
from functools import cache

from tests.support.llm import Reply

# The recordings are about many things, but not this.
UNRELATED_RULE = {"text": "Beekeeping, hives, honey extraction and queen rearing", "threshold": 0.4}


@cache
def wire_rows(corpus):
    rows = [json.loads(line) for line in (corpus / "wire/exchanges.jsonl").read_bytes().splitlines()]
    return [row | {"body": base64.b64decode(row["response_body_b64"])} for row in rows]


def replay_row(stack, row, chunk_bytes=700):
    body = row["body"]
    chunks = [body[start : start + chunk_bytes] for start in range(0, len(body), chunk_bytes)]
    # The pause lets the headers go on alone, as they do when a model is thinking.
    stack.llm.reply = Reply([0.01, *chunks] if row["streamed"] else body, row["response_content_type"], row["status"])
    headers = {"content-type": row["request_content_type"]} if row["request_content_type"] else {}
    return stack.client.post(stack.url + row["path"], content=row["request_body"].encode(), headers=headers)
