import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve

from tests.support.samples import response_guard
from tests.support.stack import proxied, running_guard


@contextmanager
def echo_behind_guard(unrecognised):
    config = {"plugins": [response_guard()], "semguard": {"unrecognised": unrecognised}}
    with serve(lambda peer: peer.send(peer.recv()), "127.0.0.1", 0) as server, running_guard(config) as guard:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with proxied(guard, llm=SimpleNamespace(url=f"http://127.0.0.1:{server.socket.getsockname()[1]}")) as stack:
            yield stack.url.replace("http", "ws") + "/v1/responses", guard


def test_websocket_passes_unbuffered_and_is_counted_as_unchecked():
    with echo_behind_guard("pass") as (url, guard), connect(url, proxy=None) as peer:
        peer.send("hello")
        assert peer.recv(10) == "hello"
        assert guard.metric("semguard_verdicts_total", outcome="unchecked", reason="unrecognised") == 1


def test_websocket_is_refused_where_unrecognised_traffic_is():
    with echo_behind_guard("block") as (url, _), pytest.raises(InvalidStatus, match="403"):
        connect(url, proxy=None)
