"""A scripted stand-in for an LLM, which controls every byte that it sends."""

import json
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Reply:
    """A `bytes` body goes with a content-length. Any other iterable goes chunked; a number in it is a pause."""

    body: bytes | Iterable = b""
    content_type: str = "application/json"
    status: int = 200
    headers: dict = field(default_factory=dict)
    # Drop the connection in place of the last chunk.
    cut_off: bool = False


@dataclass
class Received:
    method: str
    path: str
    headers: Message
    body: bytes

    def json(self):
        return json.loads(self.body)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _read_body(self):
        if "chunked" not in self.headers.get("transfer-encoding", ""):
            return self.rfile.read(int(self.headers.get("content-length", 0)))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def do_POST(self):
        received = Received(self.command, self.path, self.headers, self._read_body())
        llm = self.server.llm
        llm.requests.append(received)
        reply = llm.reply(received) if callable(llm.reply) else llm.reply
        self.send_response(reply.status)
        for name, value in {"content-type": reply.content_type, **reply.headers}.items():
            if value:
                self.send_header(name, value)
        if isinstance(reply.body, bytes):
            self.send_header("content-length", len(reply.body))
            self.end_headers()
            self.wfile.write(reply.body)
        else:
            self._send_chunks(reply)

    do_GET = do_PUT = do_DELETE = do_POST

    def _send_chunks(self, reply):
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        for chunk in reply.body:
            if not isinstance(chunk, bytes):
                time.sleep(chunk)
            elif chunk:
                self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))
        if reply.cut_off:
            self.close_connection = True
            self.connection.shutdown(socket.SHUT_RDWR)
        else:
            self.wfile.write(b"0\r\n\r\n")

    def handle(self):
        # Envoy hangs up on us whenever the guard refuses a call.
        with suppress(OSError, ValueError):
            super().handle()

    def log_message(self, *arguments):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024


class FakeLlm:
    """Set `reply` to a `Reply`, or to a function from `Received` to one; read `requests` afterwards."""

    def __init__(self, tls=None):
        self.reply = Reply(status=500)
        self.requests = []
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.llm = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_port
        self.url = f"https://localhost:{self.port}" if tls else f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()
        self._server.server_close()
