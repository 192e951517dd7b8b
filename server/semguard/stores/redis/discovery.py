"""Finding a server from the config or through Sentinel, and signing in to it."""

import asyncio
import ipaddress
import random
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from semguard.config.vectordb import RedisSettings
from semguard.errors import SemguardError
from semguard.stores.redis.connection import Command, Connection, Disconnected, Node, Refused
from semguard.stores.redis.login import needs_tls, password_login

UNHEALTHY = {b"s_down", b"o_down", b"disconnected"}


class Discovery:
    def __init__(self, settings: RedisSettings) -> None:
        self._settings = settings
        self._tls: ssl.SSLContext | None = None
        # `host` has a default, so it counts only where neither list is set.
        self._seeds = (
            [Node(each.ip, each.port) for each in settings.cluster_nodes]
            or [Node(each.host, each.port) for each in settings.sentinel_nodes]
            or [Node(settings.host, settings.port)]
        )
        self.uses_sentinel = bool(settings.sentinel_nodes and not settings.cluster_nodes)

    async def connect(self, node: Node, login: Command, on_failure: Callable[[Connection], None]) -> Connection:
        if self._tls is None and needs_tls(self._settings):
            self._tls = await asyncio.to_thread(_tls_context, self._settings.ssl_verify)
        connection = Connection(node, self._settings, on_failure)
        try:
            await connection.open(self._tls, self._server_name(node))
            await (sign_in(connection, login) if login else _ping(connection))
        except Disconnected as error:
            raise SemguardError(f"{error} at once: check 'ssl' and the port") from None
        except BaseException:
            connection.retire()
            raise
        return connection

    def _server_name(self, node: Node) -> str:
        # Managed clusters redirect to bare addresses, while their certificate holds the configured name.
        names = (each.host for each in [node, *self._seeds] if not _is_address(each.host))
        return self._settings.server_name or next(names, node.host)

    async def find(self, role: str, connect: Callable[[Node], Awaitable[Connection]]) -> Connection:
        """Connect to the first server that works. `role` is Sentinel's, and means nothing without it."""
        failure = SemguardError(f"Sentinel knows no healthy {role} of '{self._settings.sentinel_master}'")
        for seed in list(self._seeds):
            try:
                nodes = await self._ask_sentinel(seed, role) if self.uses_sentinel else [seed]
            except SemguardError as error:
                failure, nodes = error, []
            for node in nodes:
                try:
                    return await connect(node)
                except SemguardError as error:
                    failure = error
            self._seeds.remove(seed)
            self._seeds.append(seed)
        raise failure

    async def _ask_sentinel(self, sentinel: Node, role: str) -> list[Node]:
        settings, name = self._settings, self._settings.sentinel_master or ""
        login = password_login(settings.sentinel_username, settings.sentinel_password)
        connection = await self.connect(sentinel, login, lambda _: None)
        nodes = []
        try:
            if role != "slave":
                [address] = await connection.run([("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)])
                nodes += [Node(address[0].decode(), int(address[1]))] if address else []
            if role != "master":
                [replicas] = await connection.run([("SENTINEL", "REPLICAS", name)])
                nodes += _healthy(replicas)
        finally:
            connection.retire()
        random.shuffle(nodes)
        return nodes


async def sign_in(connection: Connection, login: Command) -> None:
    try:
        await connection.run([login])
    except Refused as error:
        # The server's words could repeat the password.
        if "without any password configured" in error.reason:
            raise SemguardError(f"Redis at {connection.node} has no password, but the config gives one") from None
        if "max number of clients" in error.reason:
            raise SemguardError(f"Redis at {connection.node} has too many clients") from None
        raise SemguardError(f"Redis at {connection.node} refused the user name, password or token") from None
    connection.login = login


async def _ping(connection: Connection) -> None:
    try:
        await connection.run([("PING",)])
    except Refused as error:
        if error.code == "NOAUTH":
            raise SemguardError(f"Redis at {connection.node} needs a password, and the config gives none") from None
        if error.code != "NOPERM":
            raise


def _healthy(replicas: list[list[Any]]) -> list[Node]:
    described = [dict(zip(fields[::2], fields[1::2], strict=True)) for fields in replicas]
    return [
        Node(each[b"ip"].decode(), int(each[b"port"]))
        for each in described
        if UNHEALTHY.isdisjoint(each[b"flags"].split(b","))
    ]


def _tls_context(verify: bool) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if not verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        ipaddress.ip_address(host)
        return True
    return False
