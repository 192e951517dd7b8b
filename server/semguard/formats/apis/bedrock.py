"""Bedrock's Converse and InvokeModel. Model families that speak another API's shape are read by that API."""

from semguard.formats.api import Api, Document, has_any, never
from semguard.formats.jsontext import Json
from semguard.formats.messages import MESSAGE, answer, batch, block, error, messages, system
from semguard.formats.shapes import Fields, aside, blocks, choices, envelope, member, skipping, token_list, whole

# `p` pads each event.
_METADATA = skipping("p role usage metrics stopReason contentBlockIndex performanceConfig")
_BLOCK_EVENT = blocks(Fields(_METADATA | {"start": block, "delta": block}), "contentBlockIndex")
_CONVERSE_REPLY = Fields(_METADATA | {"output": Fields({"message": MESSAGE}), "error": error}, rest=envelope)
_CONVERSE_REPLY.extend(
    {
        **dict.fromkeys(["contentBlockStart", "contentBlockDelta", "contentBlockStop"], _BLOCK_EVENT),
        **dict.fromkeys(["messageStart", "messageStop", "metadata"], _CONVERSE_REPLY),
        # A guardrail's trace holds the model's unmasked output.
        **dict.fromkeys(["trace", "amazon-bedrock-trace"], whole(aside)),
    }
)

_GENERATION = Fields(
    {
        **dict.fromkeys(["outputText", "generation", "text"], answer),
        "data": Fields({"text": answer, "tokens": token_list}),
        "error": error,
        "amazon-bedrock-trace": whole(aside),
        **skipping("prompt completionReason stop_reason finishReason"),
    },
    rest=envelope,
)
# Titan, Mistral and AI21; Llama's text is at the top.
_GENERATION.extend(dict.fromkeys(["results", "outputs", "completions"], choices(_GENERATION)))


def _fits_converse(document: Document) -> bool:
    return member(document.get("output"), "message") is not None or _is_converse_event(document)


_is_converse_event = has_any("messageStart", "contentBlockStart", "contentBlockDelta")


def _error(status: int, message: str) -> Json:
    return {"message": message}


CONVERSE = Api(
    name="bedrock-converse",
    family="bedrock",
    paths=r"/model/.+/converse(?:-stream)?",
    prompt={"system": system, "messages": messages, "promptVariables": batch},
    fits_request=never,
    reply=_CONVERSE_REPLY,
    fits_reply=_fits_converse,
    is_final=has_any("messageStop", "metadata"),
    error=_error,
)
INVOKE = Api(
    name="bedrock-invoke",
    family="bedrock",
    paths=r"/model/.+/invoke(?:-with-response-stream)?",
    prompt={"inputText": batch},
    fits_request=lambda request: member(request, "inputText") is not None,
    reply=_GENERATION,
    fits_reply=has_any("outputText", "generation", "results", "outputs", "completions"),
    is_final=has_any("amazon-bedrock-invocationMetrics"),
    error=_error,
)
