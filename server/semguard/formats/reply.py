"""Reads a reply as it arrives: decodes it, frames it and finds its text."""

from collections.abc import Iterator
from typing import NamedTuple

from semguard.formats.api import Api
from semguard.formats.apis.bedrock import CONVERSE
from semguard.formats.errors import TooLarge
from semguard.formats.framing.aws import AwsFraming
from semguard.formats.framing.base import MAX_STREAM_BRACKETS, Event, Framing, limit_events
from semguard.formats.framing.json_values import JsonFraming
from semguard.formats.framing.sse import SseFraming
from semguard.formats.jsontext import BOM, Json
from semguard.formats.messages import ANY_REPLY
from semguard.formats.recognise import api_for_reply
from semguard.formats.shapes import Reading
from semguard.formats.transcript import Kind, Run, Transcript

# Some providers keep a slow call alive with white space before the JSON.
_MAX_LEADING_SPACE = 1 << 16
_KEEP_ALIVE_TYPES = ("ping", "keepalive", "response.keep_alive")


class ReadEvent(NamedTuple):
    event: Event
    added: list[tuple[Run, str]]
    # The reply's text normally ends here.
    final: bool

    @property
    def is_keep_alive(self) -> bool:
        # A repeated remark adds no text, yet its first copy may still be waiting for a check.
        return not (self.added or self.final or self.event.remarks) and all(
            type(document) is dict and document.get("type") in _KEEP_ALIVE_TYPES for document in self.event.documents
        )


def _framing_for(first_byte: bytes, content_type: str) -> Framing:
    """Content types are often wrong, so the body decides. No body is valid under two framings."""
    if first_byte in (b"{", b"["):
        return JsonFraming(array=first_byte == b"[")
    return AwsFraming() if first_byte in (b"\x00", b"\x01") else SseFraming(labelled="event-stream" in content_type)


def _framing_for_type(content_type: str) -> Framing:
    if "eventstream" in content_type:
        return AwsFraming()
    if "event-stream" in content_type:
        return SseFraming(labelled=True)
    return JsonFraming(array=content_type.startswith("application/json"))


class ReplyReader:
    def __init__(self, api: Api, content_type: str = "", for_masking: bool = False) -> None:
        self._content_type = content_type
        self.api = api
        self.transcript = Transcript(for_masking)
        self.framing: Framing | None = None
        self._reading = Reading(self.transcript)
        self._api_is_settled = False
        self._opening = b""
        self._events = self._brackets = 0

    @property
    def at_rest(self) -> bool:
        return self.framing is not None and self.framing.at_rest

    def feed(self, data: bytes, end: bool) -> Iterator[ReadEvent]:
        """`data` is decoded. Text reaches the transcript one event at a time, as the iterator advances."""
        if self.framing is None:
            data = self._opening + data
            first_byte = data.removeprefix(BOM).lstrip()[:1]
            if not end and len(data) < _MAX_LEADING_SPACE and (not first_byte or BOM.startswith(data)):
                self._opening = data
                return
            self.framing, self._opening = _framing_for(first_byte, self._content_type), b""
        for event in self.framing.feed(data, end):
            self._count(event)
            final = event.last
            for position, document in enumerate(event.documents):
                if type(document) is dict:
                    self._settle_api(document)
                    final = final or self.api.is_final(document)
                (self.api.reply if self._api_is_settled else ANY_REPLY)(self._reading, event.documents, position)
            for remark in event.remarks:
                self.transcript.add((0, Kind.UNKNOWN), None, remark, None)
            added, self.transcript.added = self.transcript.added, []
            yield ReadEvent(event, added, final)

    def closing_error(self, status: int, message: str, first: bool) -> bytes:
        """The event that makes a client raise, for a stream whose headers are out."""
        framing = self.framing if self._events and self.framing else _framing_for_type(self._content_type)
        api = CONVERSE if isinstance(framing, AwsFraming) else self.api
        return framing.closing_error((api.stream_error or api.error)(status, message), api.stream_error_name, first)

    def _count(self, event: Event) -> None:
        if self._events:
            self._brackets += event.raw.count(b"{") + event.raw.count(b"[")
            if self._brackets > MAX_STREAM_BRACKETS:
                raise TooLarge(f"the stream has more than {MAX_STREAM_BRACKETS} objects and arrays")
        self._events += max(len(event.documents), 1)
        limit_events(self._events)

    def _settle_api(self, document: Json) -> None:
        if not self._api_is_settled and (api := api_for_reply(document, self.api)):
            self.api, self._api_is_settled = api, True
