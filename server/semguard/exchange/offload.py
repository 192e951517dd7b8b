"""Moves large work off the event loop, where it would hold up the calls beside it."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from semguard.formats.encodings import Decoder

_INLINE_BYTES = 128 << 10
_INLINE_COMPRESSED_BYTES = 8 << 10

Result = TypeVar("Result")


async def run_sized(size: int, work: Callable[[], Result]) -> Result:
    return work() if size <= _INLINE_BYTES else await asyncio.to_thread(work)


async def decode(decoder: Decoder, chunk: bytes, end: bool) -> bytes:
    if decoder.is_compressed and len(chunk) > _INLINE_COMPRESSED_BYTES:
        return await asyncio.to_thread(decoder.feed, chunk, end)
    return decoder.feed(chunk, end)
