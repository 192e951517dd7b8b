"""A pool of PostgreSQL connections that stays usable through deadlines, restarts and silence."""

import asyncio
import logging
import math
import os
import socket
import ssl
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import psycopg
from psycopg_pool import AsyncConnectionPool, PoolClosed, PoolTimeout

from semguard.config.vectordb import PgvectorSettings
from semguard.errors import SemguardError
from semguard.stores.attempts import Background, SharedAttempt, outcome
from semguard.stores.remote import one_line, seconds

# The pool logs every loan, and each failure over several lines; failures are reported here instead.
logging.getLogger("psycopg.pool").setLevel(logging.ERROR)

MOST_CONNECTIONS = 4
TLS_VERSIONS = {"tlsv1_2": "TLSv1.2", "tlsv1_3": "TLSv1.3", "any": "TLSv1"}

Row = tuple[Any, ...]
Connection = psycopg.AsyncConnection[Row]
Pool = AsyncConnectionPool[Connection]


class Disconnected(SemguardError):
    """The connection ended before the answer came; another may work."""


class Refused(SemguardError):
    """The server answered with an error."""

    def __init__(self, place: str, error: psycopg.Error) -> None:
        self.code = error.sqlstate
        self.reason = one_line(error.diag.message_primary or type(error).__name__)
        super().__init__(f"{place} answered: {self.reason}")


class Database:
    def __init__(self, settings: PgvectorSettings) -> None:
        self._settings, self._timeout = settings, seconds(settings.timeout)
        self._place = f"PostgreSQL at {settings.host}:{settings.port}"
        self._pool: Pool | None = None
        self._opening = SharedAttempt(self._open)
        self._background = Background()
        self._busy: set[Connection] = set()
        self._is_closed = False

    async def run(self, statement: str, parameters: Mapping[str, Any] | None = None) -> list[Row]:
        """One round trip, as a rule. The statement must be safe to send twice."""
        try:
            return await self._run(statement, parameters)
        except Disconnected:
            return await self._run(statement, parameters)

    async def _run(self, statement: str, parameters: Mapping[str, Any] | None) -> list[Row]:
        if self._is_closed:
            raise SemguardError("the vector store was closed")
        pool = self._pool or await self._opening.run()
        # psycopg cannot be cancelled safely: in mid-statement it waits seconds for a silent server, and on Python 3.11
        # its pool can swallow the cancellation. So it runs in a task of its own.
        abandoned = asyncio.Event()
        try:
            return await outcome(self._background.start(self._borrow_for(pool, statement, parameters, abandoned)))
        finally:
            abandoned.set()

    async def _borrow_for(
        self, pool: Pool, statement: str, parameters: Mapping[str, Any] | None, abandoned: asyncio.Event
    ) -> list[Row]:
        try:
            connection = await pool.getconn()
        except PoolClosed:
            raise Disconnected(f"{self._place} closed the connection") from None
        except PoolTimeout:
            self._discard(pool)
            raise SemguardError(f"{self._place} had no free connection within 'timeout'") from None
        self._busy.add(connection)
        try:
            if abandoned.is_set() or self._is_closed:
                raise SemguardError("the vector store was closed")
            return await self._execute(pool, connection, statement, parameters)
        finally:
            self._busy.discard(connection)
            await pool.putconn(connection)

    async def _execute(
        self, pool: Pool, connection: Connection, statement: str, parameters: Mapping[str, Any] | None
    ) -> list[Row]:
        loop = asyncio.get_running_loop()
        started, timer = loop.time(), loop.call_later(self._timeout, _hang_up, connection)
        try:
            cursor = await connection.execute(statement.encode(), parameters, binary=parameters is not None)
            return await cursor.fetchall() if cursor.rownumber is not None else []
        except psycopg.Error as error:
            if not connection.closed:
                raise Refused(self._place, error) from None
            self._discard(pool)
            if loop.time() - started >= self._timeout * 0.99:
                raise SemguardError(f"{self._place} did not answer within 'timeout'") from None
            raise Disconnected(f"{self._place} closed the connection") from None
        finally:
            timer.cancel()

    async def _open(self) -> Pool:
        options = connection_options(self._settings)
        # The pool hides why it cannot connect and retries ever more slowly, so it gets only a server that answers.
        try:
            async with asyncio.timeout(self._timeout):
                await (await psycopg.AsyncConnection.connect(**options)).close()
        except TimeoutError:
            raise SemguardError(f"cannot connect to {self._place}: no answer within 'timeout'") from None
        except psycopg.Error as error:
            reason = one_line(str(error).partition("\n")[0].rpartition("failed: ")[2])
            raise SemguardError(f"cannot connect to {self._place}: {reason}") from None
        pool: Pool = AsyncConnectionPool(
            kwargs=options,
            min_size=1,
            max_size=MOST_CONNECTIONS,
            timeout=self._timeout,
            configure=self._configure,
            reconnect_timeout=1,
            open=False,
        )
        self._pool = pool
        await pool.open()
        return pool

    async def _configure(self, connection: Connection) -> None:
        timer = asyncio.get_running_loop().call_later(self._timeout, _hang_up, connection)
        try:
            # A server that waits for a lock does not notice that we have hung up.
            await connection.execute(f"SET statement_timeout = {math.ceil(self._timeout * 1000)}".encode())
        finally:
            timer.cancel()

    def _discard(self, pool: Pool) -> None:
        """What broke one connection has probably broken the idle ones, so do not try each in turn."""
        if pool is self._pool:
            self._pool = None
            self._background.start(pool.close(timeout=1))

    async def close(self) -> None:
        self._is_closed = True
        await self._opening.cancel()
        if self._pool:
            self._discard(self._pool)
        for connection in self._busy:
            _hang_up(connection)
        await self._background.finish()


def _hang_up(connection: Connection) -> None:
    """Wakes whoever waits on the connection with an error, and leaves the closing to them."""
    with suppress(OSError, psycopg.Error), socket.socket(fileno=os.dup(connection.fileno())) as duplicate:
        duplicate.shutdown(socket.SHUT_RDWR)


def connection_options(settings: PgvectorSettings) -> dict[str, Any]:
    options = {
        "host": settings.host,
        "port": settings.port,
        "dbname": settings.database,
        "user": settings.user,
        "password": settings.password.get_secret_value() if settings.password else None,
        "application_name": "semguard",
        "connect_timeout": math.ceil(seconds(settings.timeout)),
        "autocommit": True,
    }
    if not (settings.ssl or settings.ssl_required):
        return options | {"sslmode": "disable"}
    options |= {
        "sslmode": "require" if settings.ssl_required else "prefer",
        "ssl_min_protocol_version": TLS_VERSIONS[settings.ssl_version],
        "sslcert": settings.ssl_cert,
        "sslkey": settings.ssl_cert_key,
    }
    if settings.ssl_verify:
        # The OpenSSL inside psycopg's wheel does not know where this system keeps its authorities.
        authorities = os.environ.get("PGSSLROOTCERT") or ssl.get_default_verify_paths().cafile or "system"
        options |= {"sslmode": "verify-full", "sslrootcert": authorities}
    return options
