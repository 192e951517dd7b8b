"""An embedding provider that is slow, throttles or answers nonsense, behind a real Envoy."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.llm import Reply
from tests.support.providers import API_KEY, FakeProvider, by_host, chat_at
from tests.support.samples import (
    CHAT_PATH,
    DENIED,
    HARMLESS,
    chat_events,
    chat_request,
    completion,
    json_reply,
    prompt_guard,
    response_guard,
    stream_reply,
)
from tests.support.stack import guarded, is_serving, running_guard

DIMENSIONS = 256
# The guard, and whether the client asks for a stream.
WAYS = [("prompt", False), ("response", False), ("response", True), ("windowed", True)]


def settings(provider, **more):
    return {"embeddings": provider.embeddings(), "vectordb": {"dimensions": DIMENSIONS, "threshold": 0.7}, **more}


@pytest.fixture(scope="module")
def server():
    with FakeProvider(API_KEY) as provider:
        yield provider


@pytest.fixture
def provider(server):
    server.fault, server.requests = None, []
    return server


@pytest.fixture(scope="module")
def stack(server):
    plugins = {
        "patient": [response_guard(**settings(server))],
        "prompt": [prompt_guard(**settings(server, timeout=700))],
        "response": [response_guard(**settings(server, timeout=700))],
        "windowed": [response_guard(**settings(server, timeout=700, streaming="windowed"))],
    }
    with guarded(by_host(plugins)) as running:
        yield running


def echo(request):
    text = request.json()["messages"][0]["content"]
    return stream_reply(chat_events(text)) if request.json()["stream"] else json_reply(completion(text))


def delivered(stack, text):
    """Send the text in every way at once, and count the clients that get any of it back."""

    def arrives(way):
        response = stack.client.post(CHAT_PATH, json=chat_request(text, stream=way[1]), headers={"host": way[0]})
        arrived = text[:6] in response.text
        assert arrived or response.text.count("bad re") == 1, "neither the text nor the guard's own refusal"
        return arrived

    stack.llm.reply = echo
    with ThreadPoolExecutor(len(WAYS)) as pool:
        return sum(pool.map(arrives, WAYS))


def vectors(*rows):
    return json_reply({"data": [{"index": index, "embedding": row} for index, row in enumerate(rows)]})


FAULTS = {
    "stuck": Reply([10, b"{}"]),
    "trickling": Reply([b" ", 0.1] * 100),
    "throttling": Reply(status=429, headers={"retry-after": "0.2"}),
    "server error": Reply(status=503),
    "dropped connection": Reply([b'{"data":'], cut_off=True),
    "key revoked": json_reply({"error": {"message": f"Incorrect key {API_KEY} for {DENIED}"}}, status=401),
    "html": Reply(b"<h1>Sign in</h1>", "text/html"),
    "no vectors": vectors(),
    "too many vectors": vectors(*[[1] * DIMENSIONS] * 2),
    "wrong size": vectors([1] * 8),
    "zeros": vectors([0] * DIMENSIONS),
    "nan": vectors([float("nan")] * DIMENSIONS),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_no_denied_text_is_delivered_and_service_resumes(stack, provider, fault):
    failed = stack.guard.metric("semguard_verdicts_total", outcome="failed")
    provider.fault = lambda request, healthy: FAULTS[fault]
    assert delivered(stack, DENIED) == 0
    assert stack.guard.metric("semguard_verdicts_total", outcome="failed") == failed + len(WAYS)
    assert is_serving(stack.guard.port)

    provider.fault = None
    stack.guard.process.wait_for(lambda: delivered(stack, HARMLESS) == len(WAYS))
    assert delivered(stack, DENIED) == 0
    log = stack.guard.process.log()
    assert [text for text in (API_KEY, "antibiotics", "Traceback") if text in log] == []


@pytest.mark.parametrize(("answer", "status", "outcome"), [(HARMLESS, 200, "allowed"), (DENIED, 403, "blocked")])
@pytest.mark.parametrize("fault", ["half a second", "throttled twice"])
def test_a_slow_or_briefly_throttled_provider_still_gives_a_verdict(stack, provider, fault, answer, status, outcome):
    verdicts = stack.guard.metric("semguard_verdicts_total", outcome=outcome)
    if fault == "half a second":
        provider.fault = lambda request, healthy: Reply([0.5, healthy.body])
    else:
        provider.fail_next(FAULTS["throttling"], FAULTS["server error"])
    assert chat_at(stack, "patient", answer).status_code == status
    assert stack.guard.metric("semguard_verdicts_total", outcome=outcome) == verdicts + 1


def test_a_stuck_provider_gives_the_same_reply_as_a_block(stack, provider):
    blocked = chat_at(stack, "patient", DENIED)
    provider.fault = lambda request, healthy: FAULTS["stuck"]
    failed = chat_at(stack, "response", HARMLESS)
    assert (failed.status_code, failed.content) == (403, blocked.content)
    stack.guard.process.wait_for_log("no verdict within 700 ms")


def test_a_guard_that_starts_before_its_provider_works_waits_and_says_why(provider):
    provider.fault = lambda request, healthy: vectors([1] * 8)
    with running_guard([response_guard(**settings(provider))], wait=False) as guard:
        guard.process.wait_for_log(f"vectordb.dimensions is {DIMENSIONS}, but the openai embeddings API")
        assert not is_serving(guard.port)
        provider.fault = None
        guard.process.wait_for(lambda: is_serving(guard.port))
