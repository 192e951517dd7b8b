"""What every framing gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from semguard.formats.errors import TooLarge
from semguard.formats.jsontext import Json

MAX_EVENT_BYTES = 16 << 20
MAX_EVENTS = 150_000
# Each event is within the limit on values, so a stream needs one of its own.
MAX_STREAM_BRACKETS = 1_500_000


@dataclass(slots=True)
class Event:
    # A body is exactly its events' bytes, in order.
    raw: bytes
    documents: Sequence[Json] = ()
    # The framing's own end marker.
    last: bool = False
    # Sentences outside the documents, such as a long SSE comment.
    remarks: Sequence[str] = ()


class Framing(Protocol):
    @property
    def at_rest(self) -> bool:
        """Whether every byte so far, but for white space, is part of a finished event."""

    def feed(self, data: bytes, end: bool) -> Iterator[Event]:
        """The events that `data` completes. Raises `Unreadable` on reaching one that is not."""

    def render(self, event: Event) -> bytes:
        """The event again, after its documents were changed."""

    def closing_error(self, error: Json, event_name: str | None, first: bool) -> bytes:
        """An error that ends the stream; `first` if the client has had nothing yet."""


def is_blank(rest: bytearray) -> bool:
    return not rest or rest.isspace()


def limit_events(count: int, limit: int = MAX_EVENTS) -> None:
    if count > limit:
        raise TooLarge(f"the stream has more than {limit} events")


def limit_event(size: int) -> None:
    if size > MAX_EVENT_BYTES:
        raise TooLarge(f"an event is over the limit of {MAX_EVENT_BYTES} bytes")
