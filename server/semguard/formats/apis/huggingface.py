"""Hugging Face's Text Generation Inference. Its chat route is OpenAI's."""

from typing import Any

from semguard.formats.api import Api, Document, has_any
from semguard.formats.jsontext import Json
from semguard.formats.messages import answer, batch, error
from semguard.formats.shapes import Fields, Reading, choices, envelope, member, skipping, token_list, whole

_TOKEN = Fields({"text": answer})


def _token(reading: Reading, holder: Any, key: Any) -> None:
    # `generated_text` leaves out markers such as </s>, and should be seen to repeat the tokens.
    marker = member(holder[key], "text")
    if not (member(holder[key], "special") is True and type(marker) is str and len(marker.split()) < 2):
        _TOKEN(reading, holder, key)


_GENERATION = Fields(
    {
        "generated_text": whole(answer),
        "token": _token,
        "tokens": token_list,
        "top_tokens": token_list,
        "error": error,
        **skipping("prefill finish_reason"),
    },
    rest=envelope,
)
_best_of = choices(_GENERATION)


def _other_sequences(reading: Reading, holder: Any, key: Any) -> None:
    outer, reading.speaker = reading.speaker, (reading.speaker, key)
    _best_of(reading, holder, key)
    reading.speaker = outer


_GENERATION.extend({"details": _GENERATION, "best_of_sequences": _other_sequences})


def _is_final(document: Document) -> bool:
    return document.get("generated_text") is not None


def _reply(reading: Reading, holder: Any, key: Any) -> None:
    _GENERATION(reading, holder, key)
    # The elements of an array are separate generations.
    if member(holder[key], "generated_text") is not None and type(reading.speaker) is int:
        reading.speaker += 1


def _error(status: int, message: str) -> Json:
    return {"error": message, "error_type": "validation"}


HUGGINGFACE = Api(
    name="huggingface",
    family="huggingface",
    paths=r"/generate(?:_stream)?",
    prompt={"inputs": batch},
    fits_request=lambda request: (
        type(member(request, "inputs")) is str or ("inputs" in request and "parameters" in request)
    ),
    reply=_reply,
    fits_reply=has_any("generated_text", "token"),
    is_final=_is_final,
    error=_error,
)
