"""Reloads and route scopes, through a real Envoy."""

import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.processes import wait_until
from tests.support.samples import (
    DENIED,
    HARMLESS,
    MEDICAL_RULE,
    chat_request,
    completion,
    json_reply,
    response_guard,
)
from tests.support.stack import connection_manager, guarded, proxied, running_guard

BAKING = response_guard(rules={"deny_responses": ["Baking bread with flour, dough and an oven"]})


@pytest.fixture(scope="module")
def stack():
    with guarded([response_guard()]) as stack:
        yield stack


def reload(guard, document=None, result="ok"):
    before = guard.metric("semguard_reloads_total", result=result)
    if document is None:
        guard.process.send_signal(signal.SIGHUP)
    else:
        draft = guard.config.with_name("draft")
        draft.write_text(json.dumps(document))
        draft.replace(guard.config)
    wait_until(lambda: guard.metric("semguard_reloads_total", result=result) > before, "the reload")


def statuses(stack, path="/v1/chat/completions", **headers):
    """For a medical answer, then for one about baking."""
    found = []
    for text in (DENIED, HARMLESS):
        stack.llm.reply = json_reply(completion(text))
        found.append(stack.client.post(path, json=chat_request(), headers=headers).status_code)
    return found


def test_changed_rules_apply_and_a_call_in_flight_keeps_the_old_ones(stack):
    reload(stack.guard, [response_guard()])
    asked, answer = threading.Event(), threading.Event()

    def slow_reply(request):
        asked.set()
        answer.wait(30)
        return json_reply(completion(DENIED))

    with ThreadPoolExecutor(1) as pool:
        in_flight = pool.submit(stack.chat, slow_reply)
        assert asked.wait(30)
        reload(stack.guard, [BAKING])
        assert statuses(stack) == [200, 403]
        answer.set()
        assert in_flight.result().status_code == 403
    assert stack.guard.metric("semguard_verdicts_total", outcome="failed") == 0


def test_a_bad_file_keeps_the_last_good_one_and_shows_in_a_metric(stack):
    reload(stack.guard, [response_guard()])
    reload(stack.guard, [response_guard(mod="shadow")], result="failed")
    assert (statuses(stack), stack.guard.metric("semguard_config_stale")) == ([403, 200], 1)
    assert "did you mean 'mode'?" in stack.guard.process.log()
    reload(stack.guard, [BAKING])
    assert (statuses(stack), stack.guard.metric("semguard_config_stale")) == ([200, 403], 0)


def test_no_call_fails_or_slips_through_while_reloading(stack):
    reload(stack.guard, [response_guard()])
    stack.llm.reply = lambda request: json_reply(completion(request.json()["messages"][0]["content"]))
    done = threading.Event()

    def keep_calling(text):
        seen = set()
        while not done.is_set():
            seen.add(stack.chat(stack.llm.reply, text).status_code)
        return seen

    with ThreadPoolExecutor(2) as pool:
        callers = [pool.submit(keep_calling, text) for text in (DENIED, HARMLESS)]
        try:
            reload(stack.guard, [response_guard(rules={"deny_responses": [MEDICAL_RULE, "Tax law"]})])
            reload(stack.guard)
        finally:
            done.set()
        assert [caller.result() for caller in callers] == [{403}, {200}]


def test_routes_pick_a_policy_however_the_call_is_spelt(stack):
    routes = [
        {"paths": ["/clinic"], "plugins": [response_guard()]},
        {"hosts": ["*.bakery.test"], "plugins": [BAKING]},
    ]
    reload(stack.guard, {"routes": routes})
    assert statuses(stack) == [200, 200]
    for path in ("/clinic", "/CLINIC", "/%63linic", "/x/%2e%2e/clinic"):
        assert statuses(stack, f"{path}/v1/chat/completions") == [403, 200]
    assert statuses(stack, host="Shop.Bakery.test.:8080") == [200, 403]


def test_the_proxy_picks_a_policy_by_name_and_the_client_cannot(stack):
    def name_the_bakery(bootstrap):
        [route] = connection_manager(bootstrap)["route_config"]["virtual_hosts"][0]["routes"]
        route["typed_per_filter_config"] = {
            "envoy.filters.http.ext_proc": {
                "@type": "type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExtProcPerRoute",
                "overrides": {"grpc_initial_metadata": [{"key": "instance_name", "value": "bakery"}]},
            }
        }

    reload(stack.guard, [{**response_guard(), "instance_name": "clinic"}, {**BAKING, "instance_name": "bakery"}])
    assert statuses(stack, instance_name="bakery") == [403, 403]
    with proxied(stack.guard, name_the_bakery) as bakery:
        assert statuses(bakery, instance_name="clinic") == [200, 403]
        reload(stack.guard, [response_guard()])
        assert statuses(bakery) == [403, 403]


def test_start_reload_delete_and_shutdown_raise_no_errors():
    with running_guard([response_guard(), BAKING]) as guard:
        reload(guard)
        reload(guard, [BAKING])
        guard.process.stop()
        assert guard.process.returncode == 0
        assert {json.loads(line)["level"] for line in guard.process.log().splitlines()} <= {"info", "warning"}
