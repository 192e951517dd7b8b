"""Server-sent events."""

import re
from collections.abc import Iterator

from semguard.formats.errors import TooLarge, Unreadable
from semguard.formats.framing.base import MAX_EVENTS, Event, is_blank, limit_event, limit_events
from semguard.formats.jsontext import BOM, Json, dump, parse_all

DONE = b"data: [DONE]\n\n"
MAX_EVENT_LINES = 100_000

_BLANK_LINE = re.compile(rb"\n\n|[\n\r]\r\n?")
_FIELDS_WITHOUT_TEXT = (b"", b"event", b"id", b"retry")
# A comment or event name that is longer than this is checked as text.
_LONGEST_LABEL = 64


def sse_event(document: Json, name: str | None = None) -> bytes:
    return (f"event: {name}\n".encode() if name else b"") + b"data: " + dump(document) + b"\n\n"


def _lines(raw: bytes) -> list[bytes]:
    if len(raw) > MAX_EVENT_LINES and max(raw.count(b"\n"), raw.count(b"\r")) > MAX_EVENT_LINES:
        raise TooLarge(f"an event has more than {MAX_EVENT_LINES} lines")
    # Unlike str, bytes split only at CR and LF, as SSE does.
    return raw.removeprefix(BOM).splitlines()


def _read(raw: bytes, longest_label: int) -> Event:
    limit_event(len(raw))
    if raw.lstrip()[:1] == b"{":
        # Gemini ends a stream that fails with a bare error.
        return Event(raw, parse_all(raw))
    data, remarks = [], []
    for line in _lines(raw):
        field, _, value = line.partition(b":")
        if field == b"data":
            data.append(value.removeprefix(b" "))
        elif field.strip() not in _FIELDS_WITHOUT_TEXT:
            raise Unreadable("the body is neither JSON nor an event stream")
        elif len(value) > longest_label:
            remarks.append(value.decode(errors="replace"))
    last = bool(data) and data[-1].strip() == b"[DONE]"
    return Event(raw, parse_all(b"\n".join(data[:-1] if last else data)), last, remarks)


class SseFraming:
    def __init__(self, labelled: bool) -> None:
        """`labelled` if the content type says SSE. If not, what looks like a comment may be a plain-text reply."""
        self._longest_label = _LONGEST_LABEL if labelled else 0
        self._buffer = bytearray()
        self._searched = 0

    @property
    def at_rest(self) -> bool:
        return is_blank(self._buffer)

    def feed(self, data: bytes, end: bool) -> Iterator[Event]:
        # Counting is far quicker than reading up to the limit.
        if len(data) > MAX_EVENTS:
            limit_events(max(data.count(b"\n\n"), data.count(b"\r\n\r\n")))
        buffer = self._buffer
        buffer += data
        while match := _BLANK_LINE.search(buffer, self._searched):
            size = match.end()
            if size == len(buffer) and buffer[-1:] == b"\r" and not end:
                break  # The next chunk may start with this line's LF.
            raw = bytes(buffer[:size])
            del buffer[:size]
            self._searched = 0
            yield _read(raw, self._longest_label)
        self._searched = max(len(buffer) - 2, 0)
        limit_event(len(buffer))
        if end and buffer:
            raw = bytes(buffer)
            buffer.clear()
            yield _read(raw, self._longest_label)

    def render(self, event: Event) -> bytes:
        kept = [line for line in _lines(event.raw) if line and line.partition(b":")[0] in _FIELDS_WITHOUT_TEXT]
        data = [b"data: " + dump(document) for document in event.documents]
        return b"\n".join(kept + data) + b"\n\n" + (DONE if event.last else b"")

    def closing_error(self, error: Json, event_name: str | None, first: bool) -> bytes:
        return sse_event(error, event_name)
