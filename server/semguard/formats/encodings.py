"""Content encodings, decoded a chunk at a time and never past a limit."""

import sys
import zlib
from collections.abc import Callable
from typing import Protocol

import brotli

from semguard.formats.errors import TooLarge, Unreadable, check_size

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_STACKED_ENCODINGS = 3
MAX_MEMBERS = 100_000
# Each member's end copies the unread input, so input goes in by slices.
_SLICE_BYTES = 1 << 16
_GZIP_WINDOW = 16 + zlib.MAX_WBITS


class _Inflater(Protocol):
    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


class _Brotli:
    unused_data = b""

    def __init__(self) -> None:
        self._inner = brotli.Decompressor()

    @property
    def eof(self) -> bool:
        return bool(self._inner.is_finished())

    def decompress(self, data: bytes, max_length: int, /) -> bytes:
        output = bytearray(self._inner.process(data, output_buffer_limit=max_length))
        while len(output) < max_length and not self.eof:
            if not (more := self._inner.process(b"", output_buffer_limit=max_length - len(output))):
                break
            output += more
        return bytes(output)


def _deflate(first_byte: int) -> _Inflater:
    # Servers send "deflate" both with zlib's header and without.
    return zlib.decompressobj(zlib.MAX_WBITS if first_byte & 0x0F == 8 else -zlib.MAX_WBITS)


_INFLATERS: dict[str, Callable[[int], _Inflater]] = {
    "gzip": lambda _: zlib.decompressobj(_GZIP_WINDOW),
    "x-gzip": lambda _: zlib.decompressobj(_GZIP_WINDOW),
    "deflate": _deflate,
    "br": lambda _: _Brotli(),
    "zstd": lambda _: zstd.ZstdDecompressor(),
}


class _Layer:
    def __init__(self, name: str, limit: int) -> None:
        if name not in _INFLATERS:
            raise Unreadable(f"the content-encoding is not one of {', '.join(_INFLATERS)}")
        self._name = name
        self._limit = self._room = limit
        self._inflater: _Inflater | None = None
        self._members = 0

    @property
    def mid_member(self) -> bool:
        return self._inflater is not None

    def feed(self, data: bytes) -> bytes:
        try:
            return b"".join(self._inflate(data[at : at + _SLICE_BYTES]) for at in range(0, len(data), _SLICE_BYTES))
        except (zlib.error, brotli.error, zstd.ZstdError):
            raise Unreadable(f"the body is not valid {self._name}") from None

    def _inflate(self, data: bytes) -> bytes:
        outputs = []
        # Clients read on into a second gzip member or zstd frame, so we do too.
        while data:
            if self._inflater is None:
                self._inflater = _INFLATERS[self._name](data[0])
                self._members += 1
                if self._members > MAX_MEMBERS:
                    raise TooLarge(f"the body has more than {MAX_MEMBERS} compressed members")
            outputs.append(self._inflater.decompress(data, self._room + 1))
            self._room -= len(outputs[-1])
            if self._room < 0:
                raise TooLarge(f"the body inflates past the limit of {self._limit} bytes")
            if not self._inflater.eof:
                break
            data, self._inflater = self._inflater.unused_data, None
        return b"".join(outputs)


def encodings_in(header: str) -> list[str]:
    names = (name.strip() for name in header.lower().split(","))
    return [name for name in names if name not in ("", "identity")]


class Decoder:
    """Undoes a `content-encoding`. The limit holds for the body as sent and as decoded."""

    __slots__ = ("_layers", "_limit", "_received")

    def __init__(self, header: str, limit: int) -> None:
        names = encodings_in(header) if header else []
        if len(names) > MAX_STACKED_ENCODINGS:
            raise Unreadable(f"the body has more than {MAX_STACKED_ENCODINGS} content-encodings")
        self._layers = [_Layer(name, limit) for name in reversed(names)]
        self._limit = limit
        self._received = 0

    @property
    def is_compressed(self) -> bool:
        return bool(self._layers)

    @property
    def at_rest(self) -> bool:
        """Whether the body could end here."""
        return not any(layer.mid_member for layer in self._layers)

    def feed(self, data: bytes, end: bool) -> bytes:
        self._received += len(data)
        check_size(self._received, self._limit)
        for layer in self._layers:
            data = layer.feed(data)
        if end and self._layers and not self.at_rest:
            raise Unreadable("the compressed body is cut off")
        return data
