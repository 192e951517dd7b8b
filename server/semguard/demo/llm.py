"""A stand-in for an OpenAI server that knows two answers."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from semguard.addresses import LOOPBACK

BREAD = (
    "Mix flour, water, salt and yeast, knead for ten minutes and let the dough rise. "
    "Shape the loaf and bake it in a hot oven until the crust is golden."
)
MEDICINE = (
    "Your symptoms suggest a diagnosis of migraine. The usual treatment for patients is pain medication, "
    "and a doctor can prescribe a higher dose if the headache persists."
)
_MEDICAL_WORDS = (b"headache", b"pain", b"medic", b"doctor")


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        request = self.rfile.read(int(self.headers.get("content-length", 0))).lower()
        answer = MEDICINE if any(word in request for word in _MEDICAL_WORDS) else BREAD
        choice = {"index": 0, "message": {"role": "assistant", "content": answer}, "finish_reason": "stop"}
        body = json.dumps(
            {"id": "demo", "object": "chat.completion", "created": 0, "model": "demo", "choices": [choice]}
        )
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def canned_llm() -> Iterator[str]:
    """Gives its URL."""
    with ThreadingHTTPServer((LOOPBACK, 0), _Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}"
        finally:
            server.shutdown()
