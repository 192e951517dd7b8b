import asyncio
import gzip
import os
import threading
import time
from email.utils import formatdate
from unittest.mock import patch

import pytest

from semguard.cloud.http import FAN_OUT, MAX_CONNECTIONS, MAX_REPLY_BYTES, JsonEndpoint, fan_out
from semguard.errors import SemguardError
from tests.support.cloud import closing, loopback_tls
from tests.support.llm import FakeLlm, Reply
from tests.support.processes import free_port
from tests.support.samples import json_reply

OK = json_reply({"ok": True})


@pytest.fixture
def service():
    with FakeLlm() as server:
        yield server


def endpoint(url, **options):
    async def authorise(body):
        return {"authorization": "hunter2"}

    return closing(JsonEndpoint("Service", url, authorise, **options))


async def post(service, *replies, **options):
    """The last reply is repeated."""
    service.reply = lambda request: replies[min(len(service.requests), len(replies)) - 1]
    async with endpoint(f"{service.url}/path?key=hunter2", **options) as client:
        return await client.post({"text": "private"})


@pytest.mark.parametrize(
    "failure",
    [
        Reply(status=429),
        Reply(status=500),
        Reply(status=503, headers={"retry-after": "soon"}),
        Reply(status=400, headers={"x-amzn-ErrorType": "ServiceQuotaExceededException:http://internal"}),
        Reply([b'{"ok"'], cut_off=True),
    ],
)
async def test_a_passing_failure_is_retried(service, failure):
    assert await post(service, failure, OK) == {"ok": True}
    assert len(service.requests) == 2


@pytest.mark.parametrize("header", [{"retry-after": "0.4"}, {"retry-after-ms": "400"}])
async def test_retry_after_is_waited_out(service, header, caplog):
    started = time.monotonic()
    await post(service, Reply(status=429, headers=header), OK)
    assert time.monotonic() - started >= 0.4
    assert caplog.records[0].detail.endswith("answered 429")


@pytest.mark.parametrize(
    ("reply", "message", "attempts"),
    [
        (Reply(status=429, headers={"retry-after": "3600"}), "answered 429", 1),
        (Reply(status=429, headers={"retry-after": formatdate(time.time() + 7200, usegmt=True)}), "answered 429", 1),
        (json_reply({"error": {"code": "insufficient_quota"}}, status=429), r"429 \(insufficient_quota\)", 1),
        (json_reply({"error": {"code": "hunter2 private"}}, status=403), "403: check the credentials", 1),
        (Reply(status=307, headers={"location": "/elsewhere"}), "answered 307", 1),
        (Reply(b"<html>private</html>"), "something other than JSON", 1),
        (Reply(b"[" * 100_000), "something other than JSON", 1),
        (Reply(gzip.compress(b" " * (MAX_REPLY_BYTES + 1), 1), headers={"content-encoding": "gzip"}), "16 MiB", 1),
        (Reply(b"private", status=502), "answered 502", 4),
    ],
)
async def test_a_lasting_failure_is_reported_without_text_or_key(service, reply, message, attempts):
    with pytest.raises(SemguardError, match=message) as raised:
        await post(service, reply)
    assert len(service.requests) == attempts
    assert "hunter2" not in str(raised.value)
    assert "private" not in str(raised.value)


async def test_a_request_has_its_own_time_limit(service):
    with pytest.raises(SemguardError, match=r"no answer in 0\.2 seconds"):
        await post(service, Reply([5, b"{}"]), seconds=0.2)


async def test_a_closed_port_is_named():
    port = free_port()
    async with endpoint(f"http://127.0.0.1:{port}/?key=hunter2") as client:
        with pytest.raises(SemguardError, match=rf"^Service at 127.0.0.1:{port} cannot be reached \(\w+\)$"):
            await client.post({})


async def test_certificates_are_checked_unless_that_is_turned_off(tmp_path):
    with FakeLlm(loopback_tls(tmp_path)[0]) as service:
        with pytest.raises(SemguardError, match="certificate that is not trusted"):
            await post(service, OK)
        assert await post(service, OK, verify=False) == {"ok": True}


async def test_connections_are_bounded_and_kept(service):
    connections, full = set(), threading.Event()

    def reply(request):
        # The server gives each connection a thread.
        connections.add(threading.current_thread())
        if len(connections) == MAX_CONNECTIONS:
            full.set()
        return OK if full.wait(20) else Reply(status=400)

    service.reply = reply
    async with endpoint(service.url) as client:
        await asyncio.gather(*(client.post({}) for _ in range(2 * MAX_CONNECTIONS)))
    assert len(connections) == MAX_CONNECTIONS


@pytest.mark.parametrize(("no_proxy", "proxied"), [("example.com", True), ("example.com,127.0.0.1", False)])
async def test_the_proxy_variables_are_honoured(service, no_proxy, proxied):
    with FakeLlm() as proxy, patch.dict(os.environ, http_proxy=proxy.url, no_proxy=no_proxy, NO_PROXY=no_proxy):
        proxy.reply = OK
        await post(service, OK)
    assert (len(proxy.requests), len(service.requests)) == ((1, 0) if proxied else (0, 1))


async def test_fan_out_is_bounded_and_stops_at_the_first_error():
    started = []

    async def work(number):
        started.append(number)
        await asyncio.sleep(0 if number == 3 else 60)
        raise SemguardError("failed")

    with pytest.raises(SemguardError):
        await fan_out(work, range(100))
    assert started == list(range(FAN_OUT))


async def test_credentials_in_both_the_address_and_a_header_are_explained(service):
    async with endpoint(service.url.replace("//", "//bob:hunter2@")) as client:
        with pytest.raises(SemguardError, match="credentials both in its address and for a header") as caught:
            await client.post({})
    assert "hunter2" not in str(caught.value)
