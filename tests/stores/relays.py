"""Relays before a real server. They add what its wheel lacks (TLS, a cloud's sign-in) and show what was sent."""

import asyncio
import ssl
from contextlib import suppress

import hiredis
import trustme

from tests.support.stores import HOST


def tls_for(name, folder):
    """A server context for this name, its authority, and the file that makes a client trust it."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(name).configure_cert(context)
    authority.cert_pem.write_to_path(path := folder / "authority.pem")
    return context, authority, str(path)


class Relay:
    def __init__(self, target_port):
        self._target_port, self._tasks = target_port, set()
        self.connections = self.trips = 0

    async def _listen(self):
        return await asyncio.start_server(self._serve, HOST, 0)

    async def __aenter__(self):
        self._server = await self._listen()
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *error):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.connections += 1
        with suppress(OSError, EOFError, asyncio.CancelledError):
            upstream = await asyncio.open_connection(HOST, self._target_port)
            try:
                await self._relay(reader, writer, *upstream)
            finally:
                upstream[1].close()
                writer.transport.abort()


class RedisRelay(Relay):
    """`intercept(command, session)` runs before each command, and may return a reply to give in the server's place."""

    def __init__(self, target_port, intercept=None, tls=None):
        super().__init__(target_port)
        self.intercept, self._tls = intercept, tls
        self.commands = []
        # Cluster nodes' ports, and the ports of the relays to name in their place.
        self.ports = {}

    @property
    def vectordb(self):
        return {"strategy": "redis", "redis": {"host": HOST, "port": self.port}}

    async def _listen(self):
        return await asyncio.start_server(self._serve, HOST, 0, ssl=self._tls)

    async def _relay(self, reader, writer, from_server, to_server):
        parser, session = hiredis.Reader(), {}
        while data := await reader.read(1 << 20):
            self.trips += 1
            parser.feed(data)
            replies = []
            while command := parser.gets():
                self.commands.append(command)
                reply = self.intercept and self.intercept(command, session)
                replies.append(reply or await self._forward(command, from_server, to_server))
            writer.write(b"".join(replies))

    async def _forward(self, command, from_server, to_server):
        to_server.write(hiredis.pack_command(tuple(command)))
        parser, reply = hiredis.Reader(), b""
        while parser.gets() is False:
            if not (data := await from_server.read(1 << 20)):
                raise EOFError
            parser.feed(data)
            reply += data
        if reply.startswith(b"-MOVED"):
            start, _, port = reply.rpartition(b":")
            return b"%s:%d\r\n" % (start, self.ports.get(int(port), int(port)))
        return reply


class PostgresRelay(Relay):
    def __init__(self, target_port, tls=None):
        super().__init__(target_port)
        self._tls = tls

    async def _relay(self, reader, writer, from_server, to_server):
        if self._tls:
            await reader.readexactly(8)  # The request for TLS.
            writer.write(b"S")
            await writer.start_tls(self._tls)
        answers = asyncio.create_task(self._copy(from_server, writer))
        try:
            while data := await reader.read(1 << 20):
                self.trips += 1
                to_server.write(data)
        finally:
            answers.cancel()

    async def _copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 20):
                writer.write(data)
        writer.close()
