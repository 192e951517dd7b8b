"""AWS's binary event stream. botocore can read it, but gives no frame's bytes back and cannot write it."""

import base64
import struct
import zlib
from collections.abc import Iterator

from semguard.formats.errors import Unreadable
from semguard.formats.framing.base import Event, limit_event
from semguard.formats.jsontext import Json, dump, parse

_PRELUDE = struct.Struct(">III")
_CHECKSUM_BYTES = 4
_MAX_HEADER_BYTES = 128 << 10
_STRING = 7
# By header type; byte arrays and strings carry their own length.
_VALUE_BYTES = {0: 0, 1: 0, 2: 1, 3: 2, 4: 4, 5: 8, 6: None, _STRING: None, 8: 8, 9: 16}


def _frame(headers: bytes, payload: bytes) -> bytes:
    lengths = struct.pack(">II", _PRELUDE.size + len(headers) + len(payload) + _CHECKSUM_BYTES, len(headers))
    frame = lengths + zlib.crc32(lengths).to_bytes(4) + headers + payload
    return frame + zlib.crc32(frame).to_bytes(4)


def _split(raw: bytes) -> tuple[bytes, bytes]:
    headers_end = _PRELUDE.size + _PRELUDE.unpack_from(raw)[1]
    return raw[_PRELUDE.size : headers_end], raw[headers_end:-_CHECKSUM_BYTES]


def _event_type(headers: bytes) -> str | None:
    """None for an exception."""
    values = {}
    position = 0
    try:
        while position < len(headers):
            name_end = position + 1 + headers[position]
            name, size = headers[position + 1 : name_end], _VALUE_BYTES[headers[name_end]]
            position = name_end + 1
            if size is None:
                size = int.from_bytes(headers[position : position + 2])
                position += 2
            values[name] = headers[position : position + size]
            position += size
    except LookupError:
        raise Unreadable("an AWS event has malformed headers") from None
    if values.get(b":message-type", b"event") != b"event":
        return None
    return values.get(b":event-type", b"").decode(errors="replace")


def _read(raw: bytes) -> Event:
    if zlib.crc32(raw[:-_CHECKSUM_BYTES]) != int.from_bytes(raw[-_CHECKSUM_BYTES:]):
        raise Unreadable("an AWS event fails its checksum")
    headers, payload = _split(raw)
    event_type = _event_type(headers)
    if not payload:
        return Event(raw)
    document = parse(payload)
    if event_type != "chunk":
        return Event(raw, [{"error" if event_type is None else event_type: document}])
    try:
        return Event(raw, [parse(base64.b64decode(document["bytes"], validate=True))])
    except (KeyError, TypeError, ValueError):
        raise Unreadable("an AWS chunk holds no base64 bytes") from None


class AwsFraming:
    def __init__(self) -> None:
        self._buffer = bytearray()

    @property
    def at_rest(self) -> bool:
        return not self._buffer

    def feed(self, data: bytes, end: bool) -> Iterator[Event]:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _PRELUDE.size:
            size, header_bytes, checksum = _PRELUDE.unpack_from(buffer)
            room_for_headers = min(size - _PRELUDE.size - _CHECKSUM_BYTES, _MAX_HEADER_BYTES)
            if zlib.crc32(buffer[:8]) != checksum or header_bytes > room_for_headers:
                raise Unreadable("an AWS event has a malformed prelude")
            limit_event(size)
            if len(buffer) < size:
                break
            raw = bytes(buffer[:size])
            del buffer[:size]
            yield _read(raw)
        if end and buffer:
            raise Unreadable("the last AWS event is cut off")

    def render(self, event: Event) -> bytes:
        headers, _ = _split(event.raw)
        [document] = event.documents
        if _event_type(headers) == "chunk":
            return _frame(headers, dump({"bytes": base64.b64encode(dump(document)).decode()}))
        return _frame(headers, dump(*document.values()))

    def closing_error(self, error: Json, event_name: str | None, first: bool) -> bytes:
        # Of the exceptions that both of Bedrock's streams declare, this is the one that SDKs do not retry.
        headers = {
            b":message-type": b"exception",
            b":exception-type": b"validationException",
            b":content-type": b"application/json",
        }
        packed = (
            bytes([len(name), *name, _STRING]) + len(value).to_bytes(2) + value for name, value in headers.items()
        )
        return _frame(b"".join(packed), dump(error))
