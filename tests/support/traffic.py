"""Calls that stay open until told, and steady load, for tests of the server's life."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx

from tests.support.processes import wait_until
from tests.support.samples import CHAT_PATH, DENIED, HARMLESS, chat_request, completion, json_reply

ANSWERS = {"denied": DENIED, "harmless": HARMLESS}
AS_EXPECTED = {("denied", 403, False), ("harmless", 200, True)}


def answer(request):
    """For `FakeLlm.reply`: the prompt names the answer."""
    return json_reply(completion(ANSWERS[request.json()["messages"][0]["content"]]))


def ask(client, kind, **fields):
    """The kind of answer, the status, and whether its text was delivered."""
    response = client.post(CHAT_PATH, json=chat_request(kind, **fields))
    return kind, response.status_code, ANSWERS[kind] in response.text


@contextmanager
def open_calls(stack, kinds):
    """Enters once the LLM has all these calls. Gives a function that lets it answer, and returns what `ask` did."""
    arrived, released = [], threading.Event()

    def answer_later(request):
        if request.json().get("user") == "patient":
            arrived.append(request)
            released.wait(60)
        return answer(request)

    def finish():
        released.set()
        return [call.result() for call in calls]

    stack.llm.reply = answer_later
    with ThreadPoolExecutor(len(kinds)) as pool:
        calls = [pool.submit(ask, stack.client, kind, user="patient") for kind in kinds]
        try:
            wait_until(lambda: len(arrived) == len(kinds), "the calls to reach the LLM", seconds=20)
            yield finish
        finally:
            released.set()


@contextmanager
def steady_load(url, clients=4, most_calls=20_000):
    """Gives a list that grows by what `ask` returns."""
    results, stopping = [], threading.Event()

    def keep_asking(client):
        while not stopping.wait(0.005) and len(results) < most_calls:
            results.extend(ask(client, kind) for kind in ANSWERS)

    with httpx.Client(base_url=url, timeout=30) as client, ThreadPoolExecutor(clients) as pool:
        running = [pool.submit(keep_asking, client) for _ in range(clients)]
        try:
            yield results
        finally:
            stopping.set()
        for each in running:
            each.result()


def logged(process, message=None):
    """The guard's log lines, all of which must be JSON."""
    lines = [json.loads(line) for line in process.log().rpartition("\n")[0].splitlines()]
    return [line for line in lines if message in (None, line["message"])]


def verdicts_by_worker(process):
    return Counter(line["worker"] for line in logged(process, "verdict"))
