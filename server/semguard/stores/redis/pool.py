"""Connections to the one server that holds the rules, wherever it moves."""

import asyncio
import logging
from collections.abc import Sequence
from typing import Any

from semguard.config.vectordb import RedisSettings
from semguard.errors import SemguardError, describe
from semguard.stores.attempts import Background, SharedAttempt
from semguard.stores.redis.connection import Command, Connection, Disconnected, Node, Refused
from semguard.stores.redis.discovery import Discovery, sign_in
from semguard.stores.redis.login import Login

logger = logging.getLogger(__name__)

# Calls share connections, so more would add sign-ins and no speed.
MOST_CONNECTIONS = 8
LOGIN_CHECK_SECONDS = 0.5
# After these errors the server is no longer the primary, or no longer knows us.
RECONNECT_CODES = {"READONLY", "MASTERDOWN", "CLUSTERDOWN", "NOAUTH"}


class Pool:
    def __init__(self, settings: RedisSettings, discovery: Discovery, login: Login, role: str) -> None:
        self._settings, self._discovery, self._login, self._role = settings, discovery, login, role
        self._size = min(settings.keepalive_pool_size, MOST_CONNECTIONS)
        self._connections: list[Connection] = []
        self._moved_to: Node | None = None
        self._opening = SharedAttempt(self._open)
        self._background = Background()
        self._signing_in: asyncio.Task[None] | None = None
        self._is_closed = False

    async def run(self, commands: Sequence[Command]) -> list[Any]:
        """One round trip, as a rule. The commands must be safe to send twice."""
        redirections, reconnected = 0, False
        while True:
            connection = self._least_busy() or await self._opening.run()
            try:
                return await connection.run(commands)
            except Disconnected:
                if reconnected:
                    raise
                reconnected = True
            except Refused as error:
                if error.code == "MOVED":
                    self._follow(connection, error)
                    if (redirections := redirections + 1) > self._settings.cluster_max_redirections:
                        raise SemguardError("Redis redirected more often than 'cluster_max_redirections'") from None
                elif error.code in RECONNECT_CODES and not reconnected:
                    self._start_over(connection)
                    reconnected = True
                else:
                    raise

    def _least_busy(self) -> Connection | None:
        if self._is_closed:
            raise SemguardError("the vector store was closed")
        for connection in self._connections:
            if connection.is_open and not connection.load:
                return connection
        self._connections = [each for each in self._connections if each.is_open]
        if 0 < len(self._connections) < self._size:
            self._opening.start()
        return min(self._connections, key=lambda each: each.load, default=None)

    def _follow(self, connection: Connection, moved: Refused) -> None:
        if connection in self._connections:
            host, _, port = moved.reason.split()[-1].rpartition(":")
            self._start_over(connection)
            self._moved_to = Node(host or connection.node.host, int(port))

    def _start_over(self, failed: Connection) -> None:
        """What broke one connection has probably broken the idle ones, so do not try each in turn."""
        if failed in self._connections:
            self._retire_all()

    def _retire_all(self) -> None:
        for connection in self._connections:
            connection.retire()
        self._connections = []

    async def _open(self) -> Connection:
        node = self._connections[0].node if self._connections else self._moved_to
        self._moved_to = None
        connection = await (self._connect(node) if node else self._discovery.find(self._role, self._connect))
        self._connections.append(connection)
        if self._login.expires and not self._signing_in:
            self._signing_in = self._background.start(self._stay_signed_in())
        return connection

    async def _connect(self, node: Node) -> Connection:
        connection = await self._discovery.connect(node, await self._login.current(), self._start_over)
        try:
            if self._settings.database:
                await connection.run([("SELECT", self._settings.database)])
        except BaseException:
            connection.retire()
            raise
        return connection

    async def _stay_signed_in(self) -> None:
        """Clouds drop a connection whose token has run out, so each one is shown the new token."""
        failure = None
        while True:
            await asyncio.sleep(LOGIN_CHECK_SECONDS)
            try:
                login = await self._login.current()
                for connection in list(self._connections):
                    if connection.is_open and connection.login != login:
                        await sign_in(connection, login)
                failure = None
            except Exception as error:
                if failure != describe(error):
                    failure = describe(error)
                    logger.warning("could not sign in to Redis again", extra={"detail": failure})

    async def close(self) -> None:
        self._is_closed = True
        await self._opening.cancel()
        await self._background.cancel()
        self._retire_all()
