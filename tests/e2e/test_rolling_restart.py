"""Two replicas behind one Envoy, with the cluster settings that `envoy-config` prints."""

import copy
from contextlib import ExitStack

import pytest

from tests.support.processes import wait_until
from tests.support.samples import response_guard
from tests.support.stack import proxied, running_guard
from tests.support.traffic import AS_EXPECTED, answer, logged, steady_load


@pytest.fixture
def replicas():
    with ExitStack() as running:

        def start(port=None):
            flags = ["--drain-seconds", 1.5, "--log-level", "debug"]
            return running.enter_context(running_guard([response_guard()], *flags, port=port))

        yield start


def test_replicas_restart_and_vanish_under_load_with_no_call_lost(replicas):
    guards = [replicas(), replicas()]

    def add_second_replica(bootstrap):
        endpoints = bootstrap["static_resources"]["clusters"][1]["load_assignment"]["endpoints"][0]["lb_endpoints"]
        endpoints.append(copy.deepcopy(endpoints[0]))
        endpoints[1]["endpoint"]["address"]["socket_address"]["port_value"] = guards[1].port

    def wait_for_calls(guard):
        wait_until(lambda: guard.metric("semguard_verdicts_total") >= 20, "the replica to get its share")

    with proxied(guards[0], add_second_replica) as stack:
        stack.llm.reply = answer
        with steady_load(stack.url) as results:
            for old in guards[:2]:
                wait_for_calls(old)
                old.process.terminate()
                assert old.process.wait(30) == 0
                guards.append(replicas(old.port))
                wait_for_calls(guards[-1])

        # With no warning at all, Envoy still thinks the replica healthy, and has to try the other.
        guards[2].process.kill()
        guards[2].process.wait()
        with steady_load(stack.url) as afterwards:
            wait_until(lambda: len(afterwards) >= 40)
        guards[3].process.kill()

    results += afterwards
    assert set(results) == AS_EXPECTED
    # A refusal by Envoy looks like a block, so every call must have a verdict of the guard's behind it.
    outcomes = [line["outcome"] for guard in guards for line in logged(guard.process, "verdict")]
    assert sorted(outcomes) == sorted("blocked" if kind == "denied" else "allowed" for kind, *_ in results)
