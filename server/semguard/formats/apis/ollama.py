"""Ollama's own API."""

from semguard.formats.api import Api, has_any, never
from semguard.formats.jsontext import Json
from semguard.formats.messages import MESSAGE, answer, batch, error, messages, reasoning, system, token_ids
from semguard.formats.shapes import Fields, envelope, skipping, token_list

_REPLY = Fields(
    {
        "message": MESSAGE,
        "response": answer,
        "thinking": reasoning,
        "context": token_list,
        "logprobs": token_list,
        "error": error,
        **skipping("model created_at done done_reason"),
    },
    rest=envelope,
)


def _error(status: int, message: str) -> Json:
    return {"error": message}


OLLAMA = Api(
    name="ollama",
    family="ollama",
    paths=r"/api/(?:chat|generate)",
    prompt={
        "system": system,
        "context": token_ids(history=True),
        "messages": messages,
        "template": system,
        "prompt": batch,
    },
    fits_request=never,
    reply=_REPLY,
    fits_reply=has_any("done"),
    is_final=lambda document: document.get("done") is True,
    error=_error,
    streams_as_json=True,
    streams_by_default=True,
)
