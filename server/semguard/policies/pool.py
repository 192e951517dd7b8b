"""Things that equal settings share, each closed when its last user lets go."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from semguard.errors import describe

logger = logging.getLogger(__name__)

_Thing = TypeVar("_Thing")


@dataclass
class _Shared:
    thing: Any
    cleanup: AsyncExitStack
    users: int = 0


class Pool:
    """For one borrower at a time; any number may give back meanwhile."""

    def __init__(self) -> None:
        self._shared: dict[Hashable, _Shared] = {}

    @asynccontextmanager
    async def borrow(self, key: Hashable, make: Callable[[AsyncExitStack], Awaitable[_Thing]]) -> AsyncIterator[_Thing]:
        """`make` runs if nobody holds `key`, and puts what must be undone on the stack that it is given."""
        if key not in self._shared:
            async with AsyncExitStack() as cleanup:
                self._shared[key] = _Shared(await make(cleanup), cleanup.pop_all())
        shared = self._shared[key]
        shared.users += 1
        try:
            yield shared.thing
        finally:
            shared.users -= 1
            if not shared.users:
                del self._shared[key]
                try:
                    await shared.cleanup.aclose()
                except Exception as error:
                    logger.warning("could not close what a policy used", extra={"detail": describe(error)})
