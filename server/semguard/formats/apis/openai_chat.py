"""OpenAI's chat and completions APIs, and the many servers that copy them."""

from dataclasses import replace
from typing import Any

from semguard.formats.api import Api, Document
from semguard.formats.jsontext import Json
from semguard.formats.messages import MESSAGE, answer, batch, error, messages, token_ids, turn
from semguard.formats.shapes import Fields, Reading, aside, choices, envelope, member, skip, skipping, token_list, whole
from semguard.formats.transcript import Role


def openai_error(status: int, message: str) -> Json:
    return {"error": {"message": message, "type": "invalid_request_error", "param": None, "code": None}}


def _has_messages(request: Document) -> bool:
    found = member(request, "messages")
    return type(found) is list and any(member(item, "role") or member(item, "content") for item in found)


_CHOICE = Fields(
    {
        "message": MESSAGE,
        "delta": MESSAGE,
        "text": answer,
        "logprobs": token_list,
        "token_ids": token_list,
        **skipping("index finish_reason native_finish_reason stop_reason matched_stop prompt_logprobs"),
        **skipping("content_filter_results content_filter_offsets"),
    },
    rest=envelope,
)
_DELTA_CHOICE = Fields(_CHOICE.table | {"message": skip}, rest=envelope)


def _choice(reading: Reading, holder: Any, key: Any) -> None:
    choice = holder[key]
    if type(choice) is dict and choice.get("delta") and choice.get("message"):
        # Perplexity repeats the message so far beside each delta.
        _DELTA_CHOICE(reading, holder, key)
        whole(MESSAGE)(reading, choice, "message")
    else:
        _CHOICE(reading, holder, key)


def _is_final(chunk: Document) -> bool:
    found = chunk.get("choices")
    return type(found) is list and any(type(choice) is dict and choice.get("finish_reason") for choice in found)


_REPLY = Fields(
    {
        "choices": choices(_choice),
        "completion_probabilities": token_list,
        "error": error,
        "citations": whole(aside),
        "search_results": whole(aside),
        **skipping("id object created model system_fingerprint service_tier usage obfuscation metadata provider"),
        **skipping("prompt_filter_results prompt_logprobs x_groq tools response_format"),
    },
    rest=envelope,
)
# A list of stored completions.
_REPLY.extend({"data": choices(_REPLY)})

CHAT = Api(
    name="openai-chat",
    family="openai",
    paths=r"/chat/completions",
    stored_paths=r"/chat/completions(?:/[^/]+)?",
    prompt={"messages": messages},
    fits_request=_has_messages,
    reply=_REPLY,
    fits_reply=lambda reply: "choices" in reply or reply.get("object") == "list",
    is_final=_is_final,
    error=openai_error,
)
COMPLETIONS = replace(
    CHAT,
    name="openai-completions",
    paths=r"/completions",
    stored_paths=None,
    prompt={
        "prompt": batch,
        "suffix": turn(Role.USER),
        "prompt_token_ids": token_ids(),
        "prompt_embeds": token_ids(),
    },
    fits_request=lambda request: type(member(request, "prompt")) in (str, list),
)
