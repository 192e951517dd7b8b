"""Valid inputs for each target to start from."""

import json
import os
from pathlib import Path

from semguard.formats.recognise import APIS
from tests.support.compression import COMPRESSORS
from tests.support.samples import chat_events, chat_request, completion, prompt_guard, response_guard
from tests.support.wire import wire_rows

_DECK = b"""\
_format_version: "3.0"
_plugin_configs: {shared: {mode: shadow}}
partials: [{name: db, type: vectordb, config: {strategy: redis, redis: {port: "6379", cluster_addresses: ["a:1"]}}}]
services:
  - name: llm
    routes:
      - {name: chat, paths: [/chat, "~/v1/.*"], hosts: ["*.test"], methods: [POST]}
    plugins:
      - name: ai-semantic-prompt-guard
        _config: shared
        partials: [{name: db}]
        config: {rules: {deny_prompts: [a, {text: b, threshold: 0.5}]}}
---
apiVersion: configuration.konghq.com/v1
kind: KongPlugin
metadata: {name: aws}
plugin: ai-aws-guardrails
config: {guardrails_id: a1, guardrails_version: 1, aws_region: us-east-1}
"""


def seeds(target):
    call = {"function": {"arguments": '{"a": ["b\\u00e9", 1.5, true], "c d": null}'}}
    reply = json.dumps(completion("An answer", {"tool_calls": [call]})).encode()
    replies = [reply, b"[" + reply + b"]", reply + b"\n" + reply, b"".join(chat_events("An answer"))]
    requests = [json.dumps(chat_request(stream=True, stream_options={})).encode()]
    if corpus := os.environ.get("SEMGUARD_CORPUS"):
        rows = [row for row in wire_rows(Path(corpus)) if len(row["body"]) < 4000]
        replies += [row["body"] for row in rows]
        requests += [row["request_body"].encode() for row in rows]
    return {
        "reply": [bytes([number % len(APIS), 6]) + body for number, body in enumerate(replies)],
        "prompt": [bytes([number % len(APIS)]) + body for number, body in enumerate(requests)],
        "encodings": [bytes([number, 2]) + pack(reply) for number, pack in enumerate(COMPRESSORS.values())],
        "arguments": [call["function"]["arguments"].encode()],
        "config": [_DECK, json.dumps({"plugins": [prompt_guard(), response_guard()]}).encode()],
    }[target]
