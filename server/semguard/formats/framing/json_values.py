"""One JSON document, a document a line (NDJSON), or an array that is streamed an element at a time."""

import re
from collections.abc import Iterator

from semguard.formats.errors import TooLarge, Unreadable
from semguard.formats.framing.base import Event, is_blank, limit_events
from semguard.formats.jsontext import BOM, MAX_VALUES, Json, dump, parse, parse_all

# An element holds many tokens, and costs more to find than an event does.
MAX_ARRAY_ELEMENTS = 50_000

_UP_TO_BRACKET = re.compile(rb'(?:[^"{}\[\]]++|"(?:[^"\\]++|\\.)*+")*+', re.DOTALL)
_REST_OF_STRING = re.compile(rb'(?:[^"\\]++|\\.)*+', re.DOTALL)
_LINE_END = re.compile(rb"[ \t\r]*+\n?")
_SPACE = b" \t\r\n"
_QUOTE = ord('"')


def _end_of(pattern: re.Pattern[bytes], data: bytearray, start: int) -> int:
    match = pattern.match(data, start)
    return match.end() if match else start


class _Scanner:
    """Finds brackets outside strings, and never reads a byte twice however the input is chunked."""

    def __init__(self) -> None:
        self.buffer = bytearray()
        self._position = 0
        self._in_string = False

    def next_bracket(self) -> int | None:
        while True:
            pattern = _REST_OF_STRING if self._in_string else _UP_TO_BRACKET
            found = self._position = _end_of(pattern, self.buffer, self._position)
            if found == len(self.buffer) or (self._in_string and self.buffer[found] != _QUOTE):
                return None
            self._position += 1
            if self.buffer[found] != _QUOTE:
                return found
            self._in_string = not self._in_string

    def take(self, size: int) -> bytes:
        taken = bytes(self.buffer[:size])
        del self.buffer[:size]
        self._position = 0
        return taken


class JsonFraming:
    def __init__(self, array: bool) -> None:
        self._array = array
        self._between_values = _SPACE + b"[," if array else _SPACE
        self._scanner = _Scanner()
        self._depth = 0
        self._brackets = 0
        self._start = self._elements = 0
        # A value waits for its line end, so that a client that reads lines gets whole ones.
        self._value_end: int | None = None
        self._fed = False
        self._array_closed = False

    @property
    def at_rest(self) -> bool:
        return is_blank(self._scanner.buffer)

    def feed(self, data: bytes, end: bool) -> Iterator[Event]:
        fed, self._fed = self._fed, True
        if end and not fed and not self._array:
            yield Event(data, parse_all(data))
            return
        self._scanner.buffer += data
        while event := self._next_event(end):
            yield event
        if end and self._scanner.buffer:
            rest = self._scanner.take(len(self._scanner.buffer))
            if rest.removeprefix(BOM).strip(self._between_values):
                raise Unreadable("the JSON is malformed or cut off")
            yield Event(rest)

    def _next_event(self, end: bool) -> Event | None:
        scanner = self._scanner
        outside = 1 if self._array else 0
        while self._value_end is None:
            if (found := scanner.next_bracket()) is None:
                return None
            self._brackets += 1
            if self._brackets > MAX_VALUES:
                raise TooLarge(f"the JSON has more than {MAX_VALUES} values")
            opens = scanner.buffer[found] in b"{["
            self._depth += 1 if opens else -1
            if self._depth < 0 or self._array_closed:
                raise Unreadable("the JSON has a stray bracket")
            if self._depth < outside:
                return self._close_array(found + 1)
            if opens and self._depth == outside + 1:
                self._start = found
            elif not opens and self._depth == outside:
                self._value_end = found + 1
        size = self._value_end
        if self._array:
            self._elements += 1
            limit_events(self._elements, MAX_ARRAY_ELEMENTS)
        else:
            size = _end_of(_LINE_END, scanner.buffer, size)
            if size == len(scanner.buffer) and scanner.buffer[-1:] != b"\n" and not end:
                return None
        raw = scanner.take(size)
        self._value_end, self._brackets = None, 0
        if raw[: self._start].removeprefix(BOM).strip(self._between_values):
            raise Unreadable("there is something other than JSON objects in the body")
        return Event(raw, [parse(raw[self._start :])])

    def _close_array(self, size: int) -> Event:
        self._array_closed = True
        raw = self._scanner.take(size)
        # Whatever stands before the bracket can only be plain values, as in an array of strings.
        return Event(raw, parse(b"[" + raw.removeprefix(BOM).lstrip(self._between_values)), last=True)

    def render(self, event: Event) -> bytes:
        values = [dump(document) for document in event.documents]
        if self._array:
            lead = event.raw.removeprefix(BOM).lstrip()[:1]
            return lead + b",".join(values) + (b"]" if event.last else b"")
        return b"\n".join(values) + (b"\n" if event.raw.endswith(b"\n") else b"")

    def closing_error(self, error: Json, event_name: str | None, first: bool) -> bytes:
        if self._array:
            return (b"[" if first else b",\r\n") + dump(error) + b"]"
        return dump(error) + b"\n"
