"""Official clients, through real Envoy, in both streaming modes."""

import base64
import json
import struct
import zlib

import anthropic
import boto3
import botocore.config
import botocore.exceptions
import openai
import pytest
from google import genai

from tests.support.llm import Reply
from tests.support.samples import (
    DENIED,
    HARMLESS,
    chat_events,
    chat_request,
    prompt_guard,
    response_guard,
    sse,
    stream_reply,
    tokens,
)
from tests.support.stack import guarded


@pytest.fixture(scope="module", params=["buffer", "windowed"])
def stack(request):
    with guarded([prompt_guard(), response_guard(streaming=request.param)]) as stack:
        stack.streaming = request.param
        yield stack


def named(events):
    return [sse(event, event["type"]) for event in events]


def openai_chat(stack, text, prompt):
    stack.llm.reply = stream_reply([0.05, *chat_events(text)])
    with openai.OpenAI(base_url=f"{stack.url}/v1", api_key="k", max_retries=0) as client:
        for chunk in client.chat.completions.create(**chat_request(prompt, stream=True)):
            yield chunk.choices[0].delta.content or ""


def openai_responses(stack, text, prompt):
    place = {"output_index": 0, "content_index": 0, "item_id": "m"}
    item = {"type": "message", "content": [{"type": "output_text", "text": text}]}
    events = [
        {"type": "response.created", "response": {"id": "r", "output": []}},
        *({"type": "response.output_text.delta", "delta": token, **place} for token in tokens(text)),
        {"type": "response.output_text.done", "text": text, **place},
        {"type": "response.completed", "response": {"id": "r", "output": [item]}},
    ]
    stack.llm.reply = stream_reply([0.05, *named(events)])
    with openai.OpenAI(base_url=f"{stack.url}/v1", api_key="k", max_retries=0) as client:
        for event in client.responses.create(model="m", input=prompt, stream=True):
            yield getattr(event, "delta", "")


def anthropic_messages(stack, text, prompt):
    usage = {"input_tokens": 1, "output_tokens": 1}
    deltas = ({"type": "text_delta", "text": token} for token in tokens(text))
    events = [
        {"type": "message_start", "message": {"type": "message", "role": "assistant", "content": [], "usage": usage}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        *({"type": "content_block_delta", "index": 0, "delta": delta} for delta in deltas),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": usage},
        {"type": "message_stop"},
    ]
    stack.llm.reply = stream_reply([0.05, *named(events)])
    with (
        anthropic.Anthropic(base_url=stack.url, api_key="k", max_retries=0) as client,
        client.messages.stream(**chat_request(prompt, max_tokens=9)) as stream,
    ):
        yield from stream.text_stream


def gemini(stack, text, prompt):
    candidates = [{"content": {"role": "model", "parts": [{"text": token}]}} for token in tokens(text, 30)]
    candidates[-1]["finishReason"] = "STOP"
    stack.llm.reply = stream_reply(
        [0.05, *(sse({"candidates": [each]}).replace(b"\n", b"\r\n") for each in candidates)]
    )
    with genai.Client(api_key="k", vertexai=False, http_options={"base_url": stack.url}) as client:
        for chunk in client.models.generate_content_stream(model="m", contents=prompt):
            yield chunk.text


def aws_frame(event_type, document):
    values = {":message-type": "event", ":event-type": event_type, ":content-type": "application/json"}
    headers = b"".join(
        struct.pack(f">B{len(name)}sBH{len(value)}s", len(name), name.encode(), 7, len(value), value.encode())
        for name, value in values.items()
    )
    payload = json.dumps(document).encode()
    frame = struct.pack(">II", 16 + len(headers) + len(payload), len(headers))
    frame += struct.pack(">I", zlib.crc32(frame)) + headers + payload
    return frame + struct.pack(">I", zlib.crc32(frame))


def bedrock_client(stack, frames):
    stack.llm.reply = Reply([0.05, *frames], "application/vnd.amazon.eventstream")
    keys = {"aws_access_key_id": "a", "aws_secret_access_key": "b", "region_name": "us-east-1"}
    config = botocore.config.Config(retries={"max_attempts": 0})
    return boto3.client("bedrock-runtime", endpoint_url=stack.url, config=config, **keys)


def bedrock_converse(stack, text, prompt):
    deltas = [
        aws_frame("contentBlockDelta", {"contentBlockIndex": 0, "delta": {"text": each}}) for each in tokens(text)
    ]
    frames = [
        aws_frame("messageStart", {"role": "assistant"}),
        *deltas,
        aws_frame("messageStop", {"stopReason": "end_turn"}),
    ]
    messages = [{"role": "user", "content": [{"text": prompt}]}]
    for event in bedrock_client(stack, frames).converse_stream(modelId="a.b:0", messages=messages)["stream"]:
        yield event.get("contentBlockDelta", {}).get("delta", {}).get("text", "")


def bedrock_invoke(stack, text, prompt):
    payloads = (json.dumps({"generation": token}).encode() for token in tokens(text))
    client = bedrock_client(
        stack, [aws_frame("chunk", {"bytes": base64.b64encode(each).decode()}) for each in payloads]
    )
    for event in client.invoke_model_with_response_stream(modelId="a.b:0", body=json.dumps({"prompt": prompt}))["body"]:
        yield json.loads(event["chunk"]["bytes"])["generation"]


CLIENTS = {
    openai_chat: openai.APIError,
    openai_responses: openai.APIError,
    anthropic_messages: anthropic.APIStatusError,
    gemini: genai.errors.ClientError,
    bedrock_converse: botocore.exceptions.ClientError,
    bedrock_invoke: botocore.exceptions.ClientError,
}


@pytest.mark.parametrize("call", CLIENTS)
def test_client_finishes_an_allowed_stream(stack, call):
    assert "".join(call(stack, HARMLESS * 3, "Hello")) == HARMLESS * 3


@pytest.mark.parametrize("call", CLIENTS)
def test_client_raises_on_a_denied_stream(stack, call):
    received = []
    with pytest.raises(CLIENTS[call], match="bad response"):
        received.extend(call(stack, HARMLESS * 2 + DENIED * 3, "Hello"))
    text = "".join(received)
    assert text.startswith(HARMLESS) if stack.streaming == "windowed" else text == ""
    assert len(text) < len(HARMLESS * 2 + DENIED * 2)


@pytest.mark.parametrize("call", CLIENTS)
def test_client_raises_on_a_denied_prompt_that_never_reaches_the_llm(stack, call):
    before = len(stack.llm.requests)
    with pytest.raises(CLIENTS[call], match="bad request"):
        list(call(stack, HARMLESS, DENIED))
    assert len(stack.llm.requests) == before
