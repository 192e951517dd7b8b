"""Embeddings routes, whose replies hold no text."""

from semguard.formats.api import Api, never
from semguard.formats.apis.openai_chat import openai_error
from semguard.formats.messages import batch
from semguard.formats.shapes import skip

EMBEDDINGS = Api(
    name="embeddings",
    family="openai",
    paths=(
        r"/embeddings|/(?:api|v1|v2)/embed|:(?:batchembedcontents|embedcontent)|/pipeline/feature-extraction"
        r"|/model/[^/]*(?:amazon\.titan|cohere\.)-?embed[^/]*/invoke"
    ),
    prompt=dict.fromkeys(["input", "inputs", "inputText", "texts", "prompt", "content", "requests"], batch),
    fits_request=never,
    reply=skip,
    fits_reply=never,
    is_final=never,
    error=openai_error,
)
