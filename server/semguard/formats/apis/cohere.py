"""Cohere's chat API, versions 1 and 2, and its older generate API."""

from typing import Any

from semguard.formats.api import Api, Document
from semguard.formats.jsontext import Json
from semguard.formats.messages import (
    MESSAGE,
    TOOL_CALL,
    answer,
    batch,
    conversation,
    error,
    messages,
    reasoning,
    system,
    turn,
)
from semguard.formats.shapes import (
    Fields,
    Reading,
    aside,
    blocks,
    choices,
    envelope,
    member,
    skip,
    skipping,
    token_list,
    values,
    whole,
)
from semguard.formats.transcript import Kind, Role

_MESSAGE = Fields({"message": answer, "tool_calls": TOOL_CALL, "tool_results": aside, "role": skip})


def _echoed_history(reading: Reading, holder: Any, key: Any) -> None:
    """Version 1 returns the request's history, with what the model added after the user's last message."""
    history = holder[key]
    for position in reversed(range(len(history))) if type(history) is list else ():
        if member(history[position], "role") == "USER":
            break
        whole(_MESSAGE)(reading, history, position)


_BODY = Fields(
    {
        "text": answer,
        "message": MESSAGE,
        "tool_calls": whole(TOOL_CALL),
        "tool_call_delta": blocks(TOOL_CALL, "index"),
        "chat_history": _echoed_history,
        "logprobs": token_list,
        "token_likelihoods": token_list,
        "error": error,
        **dict.fromkeys(["citations", "documents", "search_queries", "search_results"], whole(aside)),
        **skipping("id type event_type index prompt meta usage finish_reason"),
    },
    rest=envelope,
)
_BODY.extend({"generations": choices(_BODY), "response": whole(_BODY), "delta": _BODY})
_EVENT = blocks(Fields(_BODY.table), "index")
_TOOL_EVENT = Fields(_BODY.table | {"text": reasoning})
_V2_EVENTS = ("message-start", "content-start", "content-delta", "tool-plan-delta", "tool-call-start")


def _reply(reading: Reading, holder: Any, key: Any) -> None:
    event_type = member(holder[key], "type") or member(holder[key], "event_type")
    is_plan = event_type in ("tool-calls-chunk", "tool-calls-generation")
    (_TOOL_EVENT if is_plan else _EVENT if event_type else _BODY)(reading, holder, key)


def _fits_reply(document: Document) -> bool:
    return (
        any(key in document for key in ("generations", "generation_id", "event_type", "is_finished"))
        or document.get("type") in _V2_EVENTS
        or ("finish_reason" in document and "message" in document)
    )


def _error(status: int, message: str) -> Json:
    return {"message": message}


def _stream_error(status: int, message: str) -> Json:
    # Cohere has no error event: a stream ends with the reason ERROR. This one is in both versions' words.
    version_1 = {"event_type": "stream-end", "is_finished": True, "finish_reason": "ERROR", "response": {"text": ""}}
    return version_1 | {"type": "message-end", "delta": {"finish_reason": "ERROR", "error": message}}


_tool_text = turn(Role.OTHER, values(Kind.ASIDE))

COHERE = Api(
    name="cohere",
    family="cohere",
    paths=r"/v[12]/chat|/v1/generate",
    prompt={
        "preamble": system,
        "chat_history": conversation(_MESSAGE, history=True),
        "messages": messages,
        "message": batch,
        "documents": _tool_text,
        "tool_results": _tool_text,
    },
    fits_request=lambda request: (
        type(member(request, "message")) is str and ("model" in request or "chat_history" in request)
    ),
    reply=_reply,
    fits_reply=_fits_reply,
    is_final=lambda document: document.get("type") == "message-end" or document.get("is_finished") is True,
    error=_error,
    streams_as_json=True,
    stream_error=_stream_error,
    stream_error_name="message-end",
)
