"""The rendered Deployment as a real guard, and the rendered attachments in a real Envoy."""

import os
import subprocess
import threading
from contextlib import contextmanager

import httpx
import pytest
import trustme

from tests.deploy import control_planes
from tests.deploy.chart import ENVOY_GATEWAY, ISTIO, RULES, Node, render
from tests.support.llm import FakeLlm, Reply
from tests.support.processes import free_port, wait_until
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
from tests.support.stack import Stack, running_envoy
from tests.support.stores import redis_server

ROUTES = ["v1", "kitchen", "open"]
NO_BAKING = {"deny_responses": ["Recipes, baking bread, flour, dough and ovens"]}
STREAMING_HOST = {"name": "live", "hosts": ["live"], "plugins": [response_guard(streaming="windowed")]}
ALLOW_LIST_HOST = {
    "name": "maths",
    "hosts": ["maths"],
    "plugins": [
        prompt_guard(rules={"allow_prompts": ["Questions on algebra"]}, mode="shadow"),
        response_guard(rules={"allow_responses": ["Equations, fractions and geometry"]}),
    ],
}
CONFIG = {
    "plugins": [prompt_guard(), response_guard()],
    "services": [
        {
            "name": "llm",
            "routes": [
                STREAMING_HOST,
                ALLOW_LIST_HOST,
                {
                    "name": "food",
                    "hosts": ["food"],
                    "plugins": [response_guard(rules=NO_BAKING) | {"instance_name": "diet"}],
                },
            ],
        }
    ],
}
VALUES = {"config": CONFIG, "shutdown": {"drainSeconds": 0}}
EXCEPTIONS = [{"name": "kitchen", "instanceName": "diet"}, {"name": "open", "unguarded": True}]
ATTACHED = {
    control_planes.istio: ISTIO | {"istio": {"routes": EXCEPTIONS}},
    control_planes.envoy_gateway: ENVOY_GATEWAY | {"envoyGateway": {"gateway": "eg", "routes": ["v1", "kitchen"]}},
}


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    return Node(tmp_path_factory.mktemp("node"), render(VALUES))


@pytest.fixture(scope="module")
def guard(node):
    with node.running_guard() as guard:
        yield guard


@contextmanager
def attached(control_plane, guard, guard_ports, values=None):
    port = free_port()
    release = render(VALUES | (values or ATTACHED[control_plane]))
    url = f"http://127.0.0.1:{port}"
    with (
        FakeLlm() as llm,
        running_envoy(control_plane(release, port, llm.port, guard_ports, ROUTES), port) as envoy,
        httpx.Client(base_url=url, timeout=30) as client,
    ):
        yield Stack(url, llm, guard, envoy, client)


@pytest.fixture(scope="module", params=ATTACHED)
def control_plane(request):
    return request.param


@pytest.fixture(scope="module")
def stack(control_plane, guard):
    with attached(control_plane, guard, [guard.port]) as stack:
        yield stack


def status(stack, text, route="v1", **headers):
    stack.llm.reply = json_reply(completion(text))
    response = stack.client.post(f"/{route}/chat/completions", json=chat_request(), headers=headers)
    assert (text in response.text) is response.is_success
    return response.status_code


def test_denied_reply_and_prompt_are_blocked(stack):
    assert stack.chat(json_reply(completion(DENIED))).json()["error"]["message"] == "bad response"
    assert (status(stack, DENIED), status(stack, HARMLESS)) == (403, 200)
    assert stack.chat(json_reply(completion(HARMLESS)), DENIED).status_code == 400


def test_guard_runs_after_authentication(stack):
    before = stack.guard.metric("semguard_verdicts_total", side="prompt")
    response = stack.client.post(CHAT_PATH, json=chat_request(DENIED), headers=control_planes.UNKNOWN_CALLER)
    assert response.text == "RBAC: access denied"
    assert stack.guard.metric("semguard_verdicts_total", side="prompt") == before


def test_route_can_be_left_unguarded_or_have_its_own_policy(stack, control_plane):
    assert status(stack, DENIED, "open") == 200
    assert (status(stack, DENIED, host="food"), status(stack, HARMLESS, host="food")) == (200, 403)
    assert status(stack, DENIED, instance_name="diet") == 403
    if control_plane is control_planes.istio:
        assert (status(stack, DENIED, "kitchen"), status(stack, HARMLESS, "kitchen")) == (200, 403)


@pytest.mark.parametrize("http2", [False, True])
def test_large_bodies_fit_the_buffers(stack, http2):
    padding = " " * (17 << 20)
    stack.llm.reply = Reply(json_reply(completion(HARMLESS)).body + padding.encode())
    with httpx.Client(base_url=stack.url, http1=not http2, http2=http2, timeout=30) as client:
        response = client.post(CHAT_PATH, json=chat_request(padding=padding[: 2 << 20]))
    assert (response.status_code, len(response.content)) == (200, len(stack.llm.reply.body))


def test_slow_stream_is_released_as_it_comes(stack):
    events, received = chat_events(HARMLESS * 4), threading.Event()

    def chunks():
        yield from [0.3, *events[:-2]]
        assert received.wait(20)
        yield from events[-2:]

    stack.llm.reply = stream_reply(chunks())
    body = b""
    with stack.client.stream("POST", CHAT_PATH, json=chat_request(stream=True), headers={"host": "live"}) as response:
        for chunk in response.iter_raw():
            received.set()
            body += chunk
    assert body == b"".join(events)


def test_dead_replica_is_passed_over_and_none_at_all_blocks(control_plane, guard):
    with attached(control_plane, guard, [free_port(), guard.port]) as stack:
        assert [status(stack, HARMLESS) for _ in range(4)] == [200] * 4
    with attached(control_plane, guard, [free_port()]) as stack:
        assert (status(stack, HARMLESS), stack.llm.requests) == (403, [])


def test_policy_on_a_whole_gateway_guards_every_route(guard):
    with attached(control_planes.envoy_gateway, guard, [guard.port], ENVOY_GATEWAY) as stack:
        assert [status(stack, DENIED, route) for route in ROUTES] == [403] * 3


def helm_test(node, values=None):
    pod = (render(values) if values else node.release).one("Pod")
    assert pod["metadata"]["annotations"]["helm.sh/hook"] == "test"
    command, env = node.start(pod["spec"])
    result = subprocess.run(command, env=os.environ | env, capture_output=True, text=True, timeout=120)
    return result.returncode, result.stdout + result.stderr


@pytest.mark.parametrize(
    ("test", "status", "lines"),
    [
        ({}, 0, ["ok: denied prompt: blocked", "ok: denied reply: blocked", "ok: allowed text: allowed"]),
        ({"host": "maths"}, 0, ["ok: denied prompt: shadow", "ok: denied reply: blocked no_allow_match"]),
        ({"denied": HARMLESS, "allowed": DENIED}, 1, ["FAILED: denied text: allowed", "FAILED: allowed text: blocked"]),
    ],
)
def test_helm_test_sends_a_denied_and_an_allowed_text(node, guard, test, status, lines):
    code, output = helm_test(node, VALUES | {"test": test})
    assert (code, [line for line in lines if line not in output]) == (status, []), output


def test_helm_test_says_when_no_guard_answers(tmp_path):
    code, output = helm_test(Node(tmp_path, render(RULES)))
    assert code == 2
    assert output.startswith("error: the guard did not answer: UNAVAILABLE")


def test_release_with_workers_mutual_tls_and_a_store_reloads_and_tells_a_failure_from_a_block(tmp_path):
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    pems = {"tls.crt": issued.cert_chain_pems[0], "tls.key": issued.private_key_pem, "ca.crt": authority.cert_pem}
    secrets = {"tls": {name: pem.bytes().decode() for name, pem in pems.items()}, "redis": {"password": "sesame"}}
    with redis_server(password="sesame") as store:
        store.vectordb["redis"]["password"] = "{vault://fs/redis/password}"

        def release(**settings):
            config = {"plugins": [response_guard(vectordb=store.vectordb, **settings)]}
            tls = {"secretName": "tls", "mutual": True}
            return render(VALUES | {"config": config, "secrets": ["redis"], "tls": tls, "workers": 2})

        node = Node(tmp_path, release(), secrets)
        with node.running_guard() as guard:
            node.release = release(rules=NO_BAKING, timeout=2000)
            node.mount(node.release.guard_pod()["spec"])
            wait_until(lambda: guard.metric("semguard_reloads_total", result="ok") >= 2)
            assert helm_test(node)[0] == 0

            store.stop()
            code, output = helm_test(node)
            assert (code, "FAILED: denied reply: failed" in output) == (1, True), output
            assert node.probe("livenessProbe")
        assert guard.process.returncode == 0
