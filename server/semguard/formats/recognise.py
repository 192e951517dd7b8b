"""Which API, if any, a call belongs to."""

import re
from functools import lru_cache

from semguard.formats.api import Api, Document
from semguard.formats.apis.anthropic import ANTHROPIC
from semguard.formats.apis.bedrock import CONVERSE, INVOKE
from semguard.formats.apis.cohere import COHERE
from semguard.formats.apis.embeddings import EMBEDDINGS
from semguard.formats.apis.gemini import GEMINI
from semguard.formats.apis.huggingface import HUGGINGFACE
from semguard.formats.apis.ollama import OLLAMA
from semguard.formats.apis.openai_chat import CHAT, COMPLETIONS
from semguard.formats.apis.openai_responses import RESPONSES

# Where two APIs fit, the earlier one wins.
APIS = (EMBEDDINGS, ANTHROPIC, CHAT, COMPLETIONS, RESPONSES, GEMINI, CONVERSE, OLLAMA, COHERE, INVOKE, HUGGINGFACE)

_PATHS = [(re.compile(f"(?:{api.paths})$"), api) for api in APIS]
# Room for a Bedrock ARN. Matching all of a very long path would take quadratic time.
_LONGEST_ENDING = 2100
_STORED_PATHS = [(re.compile(f"(?:{api.stored_paths})$"), api) for api in APIS if api.stored_paths]
# These take bodies that look like a prompt, and answer with sound, files or counts.
_OTHER_PROVIDER_PATHS = re.compile(
    r"(?:/audio/\w+|/images/\w+|/v1/videos|/moderations|/count[_-]tokens|:counttokens|/input_tokens|/(?:de)?tokenize"
    r"|/v1/files|/api/blobs/[^/]+)$|/upload/v1"
)
_STREAMING_PATHS = re.compile(r"(?::stream\w{1,40}|[-_]stream)$")
_STREAM_TYPES = re.compile(r"event-?stream|ndjson|jsonl|stream\+json")
# Servers parse JSON under these labels too: curl's default, a browser's, and none.
_LOOSE_TYPES = ("", "text/plain", "application/x-www-form-urlencoded")
_PROMPT_HINT = re.compile(
    rb'"(?:messages?|prompt|contents|inputs?|inputText)"|\\u00[4-7]|\A[\x00\s\xfe\xff]*+\{\x00', re.I
)


def api_for_path(path: str) -> Api | None:
    """`path` is normalised."""
    return _api_for_ending(path[-_LONGEST_ENDING:])


@lru_cache(maxsize=256)
def _api_for_ending(ending: str) -> Api | None:
    return next((api for pattern, api in _PATHS if pattern.search(ending)), None)


def stored_reply_api(path: str) -> Api | None:
    return next((api for pattern, api in _STORED_PATHS if pattern.search(path[-_LONGEST_ENDING:])), None)


def api_for_family(family: str) -> Api:
    return next(api for api in APIS if api.family == family and api is not EMBEDDINGS)


def may_be_llm_call(path: str, content_type: str) -> bool:
    """Whether a body on a path that no API claims is worth reading."""
    media_type = content_type.partition(";")[0].strip().lower()
    return ("json" in media_type or media_type in _LOOSE_TYPES) and not _OTHER_PROVIDER_PATHS.search(path)


def may_hide_prompt(body: bytes) -> bool:
    """Whether a body that we could not parse might be a prompt to a more forgiving server."""
    return b"{" in body[:1024] and _PROMPT_HINT.search(body) is not None


def api_for_request(request: Document, family: str | None) -> Api | None:
    fitting = (api for api in APIS if api.fits_request(request) and family in (None, api.family))
    return next(fitting, api_for_family(family) if family else None)


def api_for_reply(reply: Document, expected: Api) -> Api | None:
    """A gateway may translate, and Bedrock answers in each model family's own shape."""
    return expected if expected.fits_reply(reply) else next((api for api in APIS if api.fits_reply(reply)), None)


def asks_for_stream(api: Api, path: str, request: Document) -> bool:
    return bool(request.get("stream", api.streams_by_default)) or _STREAMING_PATHS.search(path) is not None


def is_media(content_type: str) -> bool:
    return content_type.startswith(("image/", "audio/", "video/"))


def is_stream(api: Api, content_type: str, asked_for_one: bool) -> bool:
    """Whether a reply's headers promise a stream. Its body is read the same way whatever they say."""
    if _STREAM_TYPES.search(content_type):
        return True
    return asked_for_one and (api.streams_as_json or "json" not in content_type)
