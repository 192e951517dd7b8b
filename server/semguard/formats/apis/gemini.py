"""Gemini, on Google AI and on Vertex."""

from typing import Any

from semguard.formats.api import Api, Document, has_any
from semguard.formats.jsontext import Json
from semguard.formats.messages import answer, conversation, error, reasoning, turn
from semguard.formats.shapes import (
    Fields,
    Reading,
    arguments,
    aside,
    choices,
    envelope,
    member,
    skipping,
    text,
    token_list,
    values,
    whole,
)
from semguard.formats.transcript import Kind, Role

_PARTIAL_ARGUMENT = Fields({"stringValue": text(Kind.TOOL_CALL), **skipping("jsonPath nullValue")})
_CALL = Fields({"args": arguments, "partialArgs": _PARTIAL_ARGUMENT, **skipping("name toolType")})
_RESULT = Fields({"response": values(Kind.ASIDE)}, rest=aside)
_PART = Fields(
    {
        "text": answer,
        "functionCall": _CALL,
        "toolCall": _CALL,
        "executableCode": Fields({"code": whole(text(Kind.TOOL_CALL)), **skipping("language")}),
        "functionResponse": _RESULT,
        "toolResponse": _RESULT,
        "codeExecutionResult": Fields(skipping("outcome"), rest=aside),
        **skipping("thought thoughtSignature inlineData fileData videoMetadata mediaResolution"),
    }
)
_THOUGHT = Fields(_PART.table | {"text": reasoning})


def _part(reading: Reading, holder: Any, key: Any) -> None:
    (_THOUGHT if holder[key].get("thought") is True else _PART)(reading, holder, key)


_CONTENT = Fields({"parts": text(Kind.MAIN, _part), "text": answer, **skipping("role")})
_CANDIDATE = Fields(
    {
        "content": _CONTENT,
        "groundingMetadata": Fields({"searchEntryPoint": token_list}, rest=whole(aside)),
        "citationMetadata": whole(aside),
        "logprobsResult": token_list,
        # After a malformed function call, it quotes the call.
        "finishMessage": aside,
        **skipping("index finishReason safetyRatings urlContextMetadata"),
    },
    rest=envelope,
)
_REPLY = Fields(
    {
        "candidates": choices(_CANDIDATE),
        "error": error,
        **skipping("usageMetadata modelVersion responseId createTime promptFeedback"),
    },
    rest=envelope,
)
_STATUS_NAMES = {403: "PERMISSION_DENIED", 429: "RESOURCE_EXHAUSTED", 500: "INTERNAL", 503: "UNAVAILABLE"}


def _is_final(document: Document) -> bool:
    candidates = document.get("candidates")
    return type(candidates) is list and any(member(candidate, "finishReason") for candidate in candidates)


def _error(status: int, message: str) -> Json:
    return {"error": {"code": status, "message": message, "status": _STATUS_NAMES.get(status, "INVALID_ARGUMENT")}}


def _has_contents(request: Document) -> bool:
    found = member(request, "contents")
    return any(member(item, "parts") for item in (found if type(found) is list else [found]))


GEMINI = Api(
    name="gemini",
    family="gemini",
    paths=r":(?:stream)?generatecontent",
    prompt={"systemInstruction": turn(Role.SYSTEM, _CONTENT), "contents": conversation(_CONTENT)},
    fits_request=_has_contents,
    reply=_REPLY,
    fits_reply=has_any("candidates", "promptFeedback"),
    is_final=_is_final,
    error=_error,
    streams_as_json=True,
)
