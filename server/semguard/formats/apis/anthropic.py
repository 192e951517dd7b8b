"""Anthropic's Messages API, and the older text completions."""

from semguard.formats.api import Api, Document, type_is
from semguard.formats.jsontext import Json
from semguard.formats.messages import answer, batch, block, content, error, messages, system
from semguard.formats.shapes import Fields, blocks, envelope, member, skipping, sweep
from semguard.formats.transcript import Kind

_METADATA = skipping("type id role model index usage container stop stop_reason stop_sequence context_management")
_MESSAGE = Fields(
    _METADATA
    | {"content": content, "completion": answer, "stop_details": sweep(Kind.REFUSAL, prose_only=True), "error": error},
    rest=envelope,
)
_BLOCK_EVENTS = ("content_block_start", "content_block_delta", "content_block_stop")
_MESSAGE_EVENTS = ("message_start", "message_delta", "message_stop")

_REPLY = Fields(
    _MESSAGE.table,
    types={
        "message": _MESSAGE,
        **dict.fromkeys(_MESSAGE_EVENTS, Fields(_METADATA | {"message": _MESSAGE, "delta": _MESSAGE}, rest=envelope)),
        **dict.fromkeys(_BLOCK_EVENTS, blocks(Fields(_METADATA | {"content_block": block, "delta": block}), "index")),
    },
)


def _fits_reply(document: Document) -> bool:
    return document.get("type") in ("message", *_MESSAGE_EVENTS, *_BLOCK_EVENTS) or "completion" in document


def _error(status: int, message: str) -> Json:
    kind = "permission_error" if status == 403 else "invalid_request_error" if status < 500 else "api_error"
    return {"type": "error", "error": {"type": kind, "message": message}}


ANTHROPIC = Api(
    name="anthropic",
    family="anthropic",
    paths=r"/v1/messages|/v1/complete|:(?:stream)?rawpredict",
    prompt={"system": system, "messages": messages, "prompt": batch},
    fits_request=lambda request: member(request, "anthropic_version") is not None,
    reply=_REPLY,
    fits_reply=_fits_reply,
    is_final=type_is("message_stop", "error"),
    error=_error,
    stream_error_name="error",
)
