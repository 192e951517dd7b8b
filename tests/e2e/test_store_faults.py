"""A store that stops, empties or hangs under load, through Envoy: no denied text gets out, and nothing restarts."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support.processes import wait_until
from tests.support.samples import CHAT_PATH, DENIED, HARMLESS, chat_request, completion, json_reply, response_guard
from tests.support.stack import guarded, is_serving, proxied, running_guard
from tests.support.stores import pgvector_server, redis_server

HEALING_SECONDS = 5
ANSWERS = {"denied": DENIED, "harmless": HARMLESS}


def answer(request):
    return json_reply(completion(ANSWERS[request.json()["messages"][0]["content"]]))


def ask(stack, kind):
    response = stack.client.post(CHAT_PATH, json=chat_request(kind))
    delivered = ANSWERS[kind] in response.text
    assert response.status_code == (200 if delivered else 403)
    return kind, "delivered" if delivered else "blocked"


@pytest.fixture(scope="module", params=[redis_server, pgvector_server])
def store_and_stack(request):
    with request.param(private=True) as store:
        strategy = store.vectordb["strategy"]
        block = store.vectordb[strategy] | {"read_timeout" if strategy == "redis" else "timeout": 700}
        with guarded([response_guard(vectordb={"strategy": strategy, strategy: block})]) as stack:
            stack.llm.reply = answer
            yield store, stack


class Traffic:
    def __init__(self):
        self.outcomes = []

    def wait_for(self, *outcome, seconds=20):
        start = len(self.outcomes)
        wait_until(lambda: self.outcomes[start:].count(outcome) >= 2, outcome, seconds)


@contextmanager
def traffic_with_no_denied_text_delivered(stack):
    traffic, done = Traffic(), threading.Event()

    def keep_asking(kind):
        while not done.is_set():
            traffic.outcomes.append(ask(stack, kind))

    with ThreadPoolExecutor(4) as threads:
        clients = [threads.submit(keep_asking, kind) for kind in [*ANSWERS] * 2]
        try:
            traffic.wait_for("harmless", "delivered")
            yield traffic
            traffic.wait_for("harmless", "delivered", seconds=HEALING_SECONDS)
            traffic.wait_for("denied", "blocked")
        finally:
            done.set()
    for client in clients:
        client.result()
    assert Counter(traffic.outcomes)["denied", "delivered"] == 0
    assert stack.guard.process.poll() is None
    assert "Traceback" not in stack.guard.process.log()


@pytest.mark.parametrize("fault", ["stopped", "hanging"])
def test_a_store_that_does_not_answer_blocks_every_call_until_it_does(store_and_stack, fault):
    store, stack = store_and_stack
    with traffic_with_no_denied_text_delivered(stack) as traffic, getattr(store, fault)():
        traffic.wait_for("harmless", "blocked")
        assert ask(stack, "denied") == ("denied", "blocked")


def test_a_flushed_store_is_filled_again(store_and_stack):
    store, stack = store_and_stack
    heals = stack.guard.process.log().count("had lost rules")
    with traffic_with_no_denied_text_delivered(stack) as traffic:
        for _ in range(5):
            store.flush()
            traffic.wait_for("harmless", "delivered", seconds=HEALING_SECONDS)
    assert stack.guard.process.log().count("had lost rules") > heals


def test_a_wrong_password_is_one_line_and_the_guard_is_not_ready_until_it_is_right():
    with redis_server(password="old-secret") as store:
        store.vectordb["redis"]["password"] = "new-secret"
        with running_guard([response_guard(vectordb=store.vectordb)], wait=False) as guard, proxied(guard) as stack:
            stack.llm.reply = answer
            guard.process.wait_for_log("refused the user name, password or token")
            assert not is_serving(guard.port)
            assert DENIED not in stack.client.post(CHAT_PATH, json=chat_request("denied")).text
            store.command("CONFIG", "SET", "requirepass", "new-secret")
            guard.process.wait_for(lambda: is_serving(guard.port))
            wait_until(lambda: stack.client.post(CHAT_PATH, json=chat_request("harmless")).is_success)
            assert ask(stack, "denied") == ("denied", "blocked")
            log = guard.process.log()
    assert log.count("refused the user name") == 1
    assert "new-secret" not in log
    assert "Traceback" not in log
