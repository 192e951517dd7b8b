import asyncio
import json
from contextlib import AsyncExitStack, suppress

import pytest

from semguard.policies import live, parts, watching
from semguard.policies.live import LivePolicies
from tests.support.providers import API_KEY, FakeProvider


@pytest.fixture
def provider():
    with FakeProvider(API_KEY) as provider:
        yield provider


@pytest.fixture
def made(monkeypatch):
    """The real embedders and stores that were made, each with a `closes` count."""
    made = []

    def watched(create):
        def create_and_watch(*arguments):
            thing = create(*arguments)
            close, thing.closes = thing.close, 0

            async def counted_close():
                await close()
                thing.closes += 1

            thing.close = counted_close
            made.append(thing)
            return thing

        return create_and_watch

    monkeypatch.setattr(parts, "create_embedder", watched(parts.create_embedder))
    monkeypatch.setattr(parts, "create_store", watched(parts.create_store))
    return made


class Server:
    """`LivePolicies` running on a file that the test changes."""

    def __init__(self, path, stack):
        self.path, self._stack = path, stack
        self.reloads = []

    def save(self, plugins):
        draft = self.path.with_name("draft")
        draft.write_text(plugins if isinstance(plugins, str) else json.dumps({"plugins": plugins}))
        draft.replace(self.path)

    async def start(self, plugins=None, wait=True):
        if plugins:
            self.save(plugins)
        self.policies = LivePolicies(self.path)
        self._task = asyncio.create_task(self.policies.run())
        self._stack.push_async_callback(self.stop)
        if wait:
            await self.until(self.policies.ready.is_set)

    async def stop(self):
        self._task.cancel()
        with suppress(asyncio.CancelledError):
            await self._task

    async def until(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.005)

    async def reloaded(self, change):
        """Whether the reload that follows a new file, or a call to `change`, succeeded."""
        before = len(self.reloads)
        change() if callable(change) else self.save(change)
        await self.until(lambda: len(self.reloads) > before)
        return self.reloads[before]


@pytest.fixture
async def server(tmp_path, monkeypatch):
    async with AsyncExitStack() as stack:
        server = Server(tmp_path / "semguard.yaml", stack)
        monkeypatch.setattr(live, "record_reload", server.reloads.append)
        for module, name in [(watching, "POLL"), (watching, "SETTLE"), (live, "FIRST_RETRY"), (live, "LONGEST_RETRY")]:
            monkeypatch.setattr(module, f"{name}_SECONDS", 0.02)
        yield server
