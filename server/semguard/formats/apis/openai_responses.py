"""OpenAI's Responses API."""

from typing import Any

from semguard.formats.api import Api, Document, type_is
from semguard.formats.apis.openai_chat import openai_error
from semguard.formats.jsontext import Json
from semguard.formats.messages import BLOCK, batch, content, conversation, error, role_of, system, turn
from semguard.formats.shapes import (
    Fields,
    Reading,
    Shape,
    arguments,
    aside,
    blocks,
    envelope,
    member,
    skip,
    skipping,
    speech,
    sweep,
    text,
    token_list,
    type_of,
    values,
    whole,
)
from semguard.formats.transcript import Kind, Role

_OBJECTS = ("response", "response.compaction", "list")
_tool_call = values(Kind.TOOL_CALL)
_action = sweep(Kind.TOOL_CALL)

_ITEM = Fields(
    {
        "content": content,
        "summary": BLOCK,
        "arguments": arguments,
        "input": arguments,
        "code": _tool_call,
        "queries": _tool_call,
        "action": Fields({"sources": aside, "url": _tool_call}, rest=_action),
        "operation": _action,
        **dict.fromkeys(["output", "outputs", "results", "error"], aside),
        **skipping("type role name namespace status phase execution server_label tools"),
    }
)


def _stored_item(reading: Reading, holder: Any, key: Any) -> None:
    """A conversation's items include the client's own messages."""
    if holder[key].get("role") not in ("user", "system", "developer"):
        _ITEM(reading, holder, key)


_RESPONSE = Fields(
    {
        "output": whole(_ITEM),
        "output_text": whole(text(Kind.MAIN)),
        "data": whole(text(Kind.UNKNOWN, _stored_item)),
        "error": error,
        **skipping("id object model status usage metadata user safety_identifier prompt_cache_key content_filters"),
        # The request, echoed.
        **skipping("instructions input prompt tools tool_choice text reasoning"),
    },
    rest=envelope,
)

_POSITION = skipping("type sequence_number item_id output_index content_index summary_index obfuscation")


def _deltas(name: str, shape: Shape, done_key: str) -> dict[str, Shape]:
    def event(table: dict[str, Shape]) -> Shape:
        fields = Fields(_POSITION | {"logprobs": token_list, "name": skip} | table)
        return blocks(fields, "output_index", "content_index", "summary_index")

    return {f"response.{name}.delta": event({"delta": shape}), f"response.{name}.done": event({done_key: whole(shape)})}


_EVENT = Fields(
    _POSITION | {"response": _RESPONSE, "item": whole(_ITEM), "part": whole(BLOCK), "annotation": whole(aside)},
    types={
        **_deltas("output_text", text(Kind.MAIN), "text"),
        **_deltas("refusal", text(Kind.REFUSAL), "refusal"),
        **_deltas("reasoning_text", text(Kind.REASONING), "text"),
        **_deltas("reasoning_summary_text", text(Kind.REASONING), "text"),
        **_deltas("function_call_arguments", arguments, "arguments"),
        **_deltas("mcp_call_arguments", arguments, "arguments"),
        **_deltas("custom_tool_call_input", arguments, "input"),
        **_deltas("code_interpreter_call_code", text(Kind.TOOL_CALL), "code"),
        **_deltas("audio.transcript", text(Kind.MAIN, run="transcript"), "transcript"),
        **_deltas("audio", speech, "audio"),
        "error": Fields({"error": error, **skipping("message code param")}),
    },
)


def _reply(reading: Reading, holder: Any, key: Any) -> None:
    is_event = type_of(reading, holder[key]) or member(holder[key], "object") not in _OBJECTS
    (_EVENT if is_event else _RESPONSE)(reading, holder, key)


def _item_role(item: Json) -> Role:
    is_message = member(item, "role") is not None or member(item, "type") in (None, "message", "text", "input_text")
    return role_of(item) if is_message else Role.OTHER


_items = conversation(Fields(_ITEM.table | {"text": content}), role=_item_role)
_template = turn(Role.USER, Fields({"variables": values(Kind.MAIN)}, rest=skip))


def _prompt(reading: Reading, holder: Any, key: Any) -> None:
    (_template if type(holder[key]) is dict else batch)(reading, holder, key)


def _fits_reply(document: Document) -> bool:
    return document.get("object") in _OBJECTS or str(document.get("type")).startswith("response.")


def _stream_error(status: int, message: str) -> Json:
    # The documented event has these members at the top; the SDKs raise only when there is an `error` too.
    fields = {"type": "error", "code": None, "message": message, "param": None, "sequence_number": 0}
    return fields | openai_error(status, message)


RESPONSES = Api(
    name="openai-responses",
    family="openai",
    paths=r"/responses(?:/compact)?",
    stored_paths=(
        r"(?:/(?:v1|openai)/responses/|/responses/resp)[^/]+(?:/cancel|/input_items)?"
        r"|/v1/conversations/[^/]+/items(?:/[^/]+)?"
    ),
    prompt={"instructions": system, "input": _items, "prompt": _prompt},
    fits_request=lambda request: member(request, "input") is not None and member(request, "model") is not None,
    reply=_reply,
    fits_reply=_fits_reply,
    is_final=type_is("response.completed", "response.incomplete", "response.failed", "error"),
    error=openai_error,
    stream_error=_stream_error,
    stream_error_name="error",
)
