"""What a format module provides."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from semguard.formats.jsontext import Json
from semguard.formats.shapes import Shape

ErrorBuilder: TypeAlias = Callable[[int, str], Json]
Document: TypeAlias = dict[str, Json]


@dataclass(frozen=True, eq=False)
class Api:
    name: str
    # Kong's `llm_format` for it.
    family: str
    # How its normalised paths end, as a regular expression.
    paths: str
    # The request's members that hold text.
    prompt: Mapping[str, Shape]
    # Whether a request on some other path is one of this API's.
    fits_request: Callable[[Document], bool]
    # A reply, or one event of a stream.
    reply: Shape
    fits_reply: Callable[[Document], bool]
    # Whether a stream's text normally ends with this event.
    is_final: Callable[[Document], bool]
    # The error body for a status and a message, and the error event where that differs.
    error: ErrorBuilder
    stream_error: ErrorBuilder | None = None
    stream_error_name: str | None = None
    # Paths that return an earlier reply.
    stored_paths: str | None = None
    # Whether a request with no `stream` member is answered with a stream.
    streams_by_default: bool = False
    # Whether its streams can be labelled application/json.
    streams_as_json: bool = False


def has_any(*keys: str) -> Callable[[Document], bool]:
    return lambda document: any(key in document for key in keys)


def type_is(*names: str, key: str = "type") -> Callable[[Document], bool]:
    return lambda document: document.get(key) in names


def never(document: Document) -> bool:
    return False
