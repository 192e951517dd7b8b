"""Memory settings for a process that serves for a long time."""

import asyncio
import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
# Left alone, glibc keeps the largest body or reload that each thread ever saw, and a worker's size doubles.
_MALLOC_SETTINGS = {_M_TRIM_THRESHOLD: 4 << 20, _M_MMAP_THRESHOLD: 1 << 20, _M_ARENA_MAX: 2}
_TIDY_SECONDS = 20


def tune_memory() -> None:
    # Spares the collector from walking the imported modules, and from running on nearly every call.
    gc.freeze()
    gc.set_threshold(20_000)
    # Other C libraries have no mallopt.
    with suppress(AttributeError):
        for setting, value in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, value)


async def keep_memory_tidy() -> None:
    """Full collections are rare at that threshold, and glibc does not by itself return pages from inside its heap."""
    while True:
        await asyncio.sleep(_TIDY_SECONDS)
        gc.collect()
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
