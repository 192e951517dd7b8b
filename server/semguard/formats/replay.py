"""Asks an OpenAI server for a whole reply, and gives it to the client as the stream that it asked for."""

from collections.abc import Iterator

from semguard.formats.api import Document
from semguard.formats.framing.sse import DONE, sse_event
from semguard.formats.jsontext import Json, dump, edit_members


def without_streaming(request: bytes) -> bytes:
    # OpenAI refuses `stream_options` on a call that does not stream.
    return edit_members(request, replace={"stream": False}, drop={"stream_options"})


def wants_usage(request: Document) -> bool:
    options = request.get("stream_options")
    return type(options) is dict and bool(options.get("include_usage"))


def as_stream(reply: Document, include_usage: bool) -> bytes:
    choices = reply.get("choices")
    if type(choices) is not list or not all(type(choice) is dict for choice in choices):
        # An error that came with status 200, say.
        return sse_event(reply) + DONE
    head = {key: value for key, value in reply.items() if key not in ("choices", "usage")}
    if any("message" in choice for choice in choices) or head.get("object") == "chat.completion":
        head["object"] = "chat.completion.chunk"
    if include_usage:
        head["usage"] = None
    chunks = [head | {"choices": [step]} for index, choice in enumerate(choices) for step in _steps(index, choice)]
    if include_usage:
        chunks.append(head | {"choices": [], "usage": reply.get("usage")})
    return b"".join(map(sse_event, chunks)) + DONE


def _steps(position: int, choice: Document) -> Iterator[Document]:
    place = {"index": choice.get("index", position)}
    if "text" in choice and "message" not in choice:
        yield place | choice
        return
    message = choice.get("message")
    if type(message) is not dict:
        message = {}
    delta = {key: value for key, value in message.items() if key != "role" and value is not None}
    if type(delta.get("tool_calls")) is list:
        delta["tool_calls"] = [_tool_call_delta(index, call) for index, call in enumerate(delta["tool_calls"])]
    yield place | {"delta": {"role": message.get("role") or "assistant"}, "finish_reason": None}
    yield place | {"delta": delta, "logprobs": choice.get("logprobs"), "finish_reason": None}
    yield place | {"delta": {}} | {key: value for key, value in choice.items() if key not in ("message", "logprobs")}


def _tool_call_delta(index: int, call: Json) -> Json:
    if type(call) is not dict:
        return call
    function = call.get("function")
    if type(function) is dict and type(function.get("arguments")) in (dict, list):
        call = call | {"function": function | {"arguments": dump(function["arguments"]).decode()}}
    return call | {"index": index}
