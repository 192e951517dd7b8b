"""One connection that many calls share.

redis-py is not used: it closes a connection whenever a call is cancelled, and cannot set a TLS server name.
"""

import asyncio
import os
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import hiredis

from semguard.config.vectordb import RedisSettings
from semguard.errors import SemguardError
from semguard.stores.remote import one_line, seconds

Command: TypeAlias = tuple[str | bytes | int, ...]

# The stubs say that it takes a tuple of one item.
_pack = cast(Callable[[Command], bytes], hiredis.pack_command)


class Node(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Disconnected(SemguardError):
    """The connection ended before the answer came; another may work."""


class Refused(SemguardError):
    """The server answered with an error."""

    def __init__(self, node: Node, reply: Exception) -> None:
        # After "unknown command", the server repeats the arguments.
        self.reason = one_line(str(reply).partition(", with args")[0])
        self.code = self.reason.partition(" ")[0]
        super().__init__(f"Redis at {node} answered: {self.reason}")


class Connection(asyncio.Protocol):
    """Replies are matched to batches by order, so the replies to a cancelled call are read and dropped."""

    _transport: asyncio.Transport

    def __init__(self, node: Node, settings: RedisSettings, on_failure: Callable[["Connection"], None]) -> None:
        self.node, self._settings, self._on_failure = node, settings, on_failure
        self.is_open = False
        # The AUTH command that the server last accepted here.
        self.login: Command = ()
        self._loop = asyncio.get_running_loop()
        self._reader = hiredis.Reader()
        self._batches: deque[tuple[asyncio.Future[list[Any]], int]] = deque()
        self._replies: list[Any] = []
        self._timer: asyncio.TimerHandle | None = None
        self._is_sending = False

    @property
    def load(self) -> int:
        return len(self._batches)

    async def open(self, tls: ssl.SSLContext | None, server_name: str) -> None:
        try:
            async with asyncio.timeout(seconds(self._settings.connect_timeout)):
                await self._loop.create_connection(
                    lambda: self, *self.node, ssl=tls, server_hostname=server_name if tls else None
                )
        except (OSError, ValueError) as error:
            raise SemguardError(f"cannot connect to Redis at {self.node}: {_why_not_connected(error)}") from None

    async def run(self, commands: Sequence[Command]) -> list[Any]:
        """Send the commands in one piece and give their replies, or raise the first error among them."""
        if not self.is_open or self._transport.is_closing():
            self.retire()
            raise self._disconnected()
        self._transport.write(b"".join(map(_pack, commands)))
        answer = self._loop.create_future()
        self._batches.append((answer, len(commands)))
        if self._timer is None:
            self._restart_timer()
        replies: list[Any] = await answer
        for reply in replies:
            if isinstance(reply, hiredis.ReplyError):
                raise Refused(self.node, reply)
        return replies

    def retire(self) -> None:
        """Take no more commands, and close once those already sent are answered."""
        if self.is_open:
            self.is_open = False
            if not self._batches:
                self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self.is_open = cast(asyncio.Transport, transport), True

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        try:
            while (reply := self._reader.gets()) is not False:
                self._take(reply)
        except hiredis.ProtocolError:
            self._fail(SemguardError(f"{self.node} does not answer as Redis does: check the port and 'ssl'"))
        self._restart_timer()
        if not (self.is_open or self._batches):
            self._transport.abort()

    def _take(self, reply: Any) -> None:
        if not self._batches:
            self._fail(self._disconnected())
            return
        self._replies.append(reply)
        answer, count = self._batches[0]
        if len(self._replies) == count:
            self._batches.popleft()
            if not answer.done():
                answer.set_result(self._replies)
            self._replies = []

    def pause_writing(self) -> None:
        self._is_sending = True
        self._restart_timer()

    def resume_writing(self) -> None:
        self._is_sending = False
        self._restart_timer()

    def _restart_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._batches:
            setting = "send_timeout" if self._is_sending else "read_timeout"
            self._timer = self._loop.call_later(seconds(getattr(self._settings, setting)), self._time_out, setting)

    def _time_out(self, setting: str) -> None:
        self._fail(SemguardError(f"Redis at {self.node} did not answer within '{setting}'"))

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail(self._disconnected())

    def _disconnected(self) -> Disconnected:
        return Disconnected(f"Redis at {self.node} closed the connection")

    def _fail(self, error: SemguardError) -> None:
        batches, self._batches = self._batches, deque()
        self.is_open = False
        self._restart_timer()
        self._transport.abort()
        for answer, _ in batches:
            if not answer.done():
                answer.set_exception(error)
        if batches:
            self._on_failure(self)


def _why_not_connected(error: OSError | ValueError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({one_line(error.verify_message)})"
    if isinstance(error, ssl.SSLError):
        return f"the TLS handshake failed ({error.reason})"
    if isinstance(error, TimeoutError):
        return "no answer within 'connect_timeout'"
    if isinstance(error, ValueError):
        return "that is not a host name"
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or "the connection failed"
