"""An LLM that costs as little as possible: upstream.py PORT. The request's `model` says what to answer.

answer:BYTES           a different answer each time
tokens:COUNT:SECONDS   that many tokens at that pace, streamed if the request asks
hold:COUNT             that many tokens, and then nothing
denied                 an answer that the medical rule blocks
oversized:NAME         a reply past one of the limits
"""

import asyncio
import gzip
import json
import re
import sys

import uvloop

from benchmarks.texts import answer
from tests.support.oversized import OVERSIZED_REPLIES
from tests.support.samples import DENIED, chat_chunk, completion

_STREAM_HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"


def _whole(body, headers=b""):
    return b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\n%scontent-length: %d\r\n\r\n%s" % (
        headers,
        len(body),
        body,
    )


def _completion(text):
    return _whole(json.dumps(completion(text)).encode())


def _chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data)


def _tokens(count):
    return re.findall(r"\s*\S{1,6}", answer(count * 8))[:count]


async def _generate(writer, tokens, seconds, stream, finish=True):
    if stream:
        writer.write(_STREAM_HEAD)
    for token in tokens:
        await asyncio.sleep(seconds)
        if writer.is_closing():
            return
        if stream:
            writer.write(_chunk(chat_chunk({"content": token})))
    if not stream:
        writer.write(_completion("".join(tokens)))
    elif finish:
        writer.write(_chunk(chat_chunk({}, finish_reason="stop") + b"data: [DONE]\n\n") + _chunk(b""))


async def _reply(request, writer):
    match request["model"].split(":"):
        case ["answer", size]:
            writer.write(_completion(answer(int(size))))
        case ["tokens", count, seconds]:
            await _generate(writer, _tokens(int(count)), float(seconds), request.get("stream"))
        case ["hold", count]:
            await _generate(writer, _tokens(int(count)), 0, stream=True, finish=False)
        case ["denied"]:
            await _generate(writer, re.findall(r"\s*\S+", DENIED), 0, request.get("stream"))
        case ["oversized", "body size"]:
            writer.write(_whole(b" " * (33 << 20)))
        case ["oversized", "inflated size"]:
            writer.write(_whole(gzip.compress(b" " * (1 << 20)) * 4096, b"content-encoding: gzip\r\n"))
        case ["oversized", name]:
            writer.write(_whole(OVERSIZED_REPLIES[name]()))


async def _serve(reader, writer):
    try:
        while True:
            head = await reader.readuntil(b"\r\n\r\n")
            length = int(re.search(rb"(?i)content-length: (\d+)", head)[1])
            await _reply(json.loads(await reader.readexactly(length)), writer)
    except (asyncio.IncompleteReadError, ConnectionError):
        writer.close()


async def main(port):
    server = await asyncio.start_server(_serve, "127.0.0.1", port, backlog=2048)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1])))
