"""The policies that a server is using now."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from semguard.config.loader import load_config
from semguard.policies.policy_set import PolicySet, open_policies


class LivePolicies:
    def __init__(self, path: Path) -> None:
        """Raises `SemguardError` if the file is wrong."""
        self.config = load_config(path)
        self.ready = asyncio.Event()
        self._current: PolicySet | None = None

    async def run(self) -> None:
        """Start the guards, set `ready`, and keep them running until cancelled."""
        async with open_policies(self.config) as self._current:
            self.ready.set()
            await asyncio.Future()

    @contextmanager
    def lease(self) -> Iterator[PolicySet | None]:
        """The policies for one call, which stay open until it ends; None before they are ready."""
        yield self._current
