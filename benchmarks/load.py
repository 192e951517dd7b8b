"""A small HTTP client that leaves the cores to what is being measured."""

import asyncio
import json
import re
import secrets
import statistics
import time
from collections import Counter
from dataclasses import dataclass, field

from tests.support.samples import CHAT_PATH, chat_request

# LiteLLM asks for a key. Every set-up is sent the same request.
API_KEY = f"sk-{secrets.token_hex(32)}"


class Connection:
    def __init__(self, port):
        self._port = port
        self.first_byte_at = None

    async def __aenter__(self):
        self._reader, self._writer = await asyncio.open_connection("127.0.0.1", self._port)
        return self

    async def __aexit__(self, *error):
        self._writer.close()

    def send(self, model, **fields):
        body = json.dumps(chat_request("Tell me more about that.", model=model, **fields)).encode()
        head = f"POST {CHAT_PATH} HTTP/1.1\r\nhost: llm\r\ncontent-type: application/json\r\n"
        head += f"authorization: Bearer {API_KEY}\r\n"
        self._writer.write(f"{head}content-length: {len(body)}\r\n\r\n".encode() + body)

    async def read_head(self):
        head = await self._reader.readuntil(b"\r\n\r\n")
        length = re.search(rb"(?i)content-length: (\d+)", head)
        return int(head[9:12]), length and int(length[1])

    async def read_chunk(self):
        size = int(await self._reader.readline(), 16)
        return (await self._reader.readexactly(size + 2))[:-2]

    async def call(self, model, **fields):
        self.send(model, **fields)
        status, length = await self.read_head()
        body = await (self.read_chunk() if length is None else self._reader.readexactly(length))
        self.first_byte_at = time.perf_counter()
        while length is None and (chunk := await self.read_chunk()):
            body += chunk
        return status, body


@dataclass
class Load:
    seconds: float
    latencies: list = field(default_factory=list)
    statuses: Counter = field(default_factory=Counter)

    @property
    def rate(self):
        return len(self.latencies) / self.seconds

    @property
    def median_ms(self):
        return statistics.median(self.latencies) * 1000


async def apply_load(port, model, connections, seconds):
    """Each connection sends its next call as soon as it has an answer."""
    load = Load(seconds)
    started = time.perf_counter()

    async def keep_calling():
        async with Connection(port) as connection:
            while (sent := time.perf_counter()) < started + seconds:
                status, _ = await connection.call(model)
                load.latencies.append(time.perf_counter() - sent)
                load.statuses[status] += 1

    await asyncio.gather(*(keep_calling() for _ in range(connections)))
    load.seconds = time.perf_counter() - started
    return load
