"""Starting, probing and stopping the guard."""

import signal
import socket
import sys

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from semguard.addresses import Address
from semguard.extproc import health
from tests.support.processes import free_port, is_listening, running, wait_until
from tests.support.samples import response_guard
from tests.support.stack import Guard, guarded, is_serving, proxied, running_guard, semguard, write_config
from tests.support.stores import redis_server
from tests.support.traffic import AS_EXPECTED, ask, open_calls

ANY_WORKERS = pytest.mark.parametrize("workers", [1, 2])


@pytest.fixture
def probes():
    return free_port()


@ANY_WORKERS
def test_sigterm_drops_readiness_lets_open_calls_finish_and_exits_0(workers, probes):
    """https://github.com/envoyproxy/ratelimit/issues/1103"""
    with guarded([response_guard()], "--workers", workers, "--health-listen", f"127.0.0.1:{probes}") as stack:
        process = stack.guard.process
        assert is_serving(probes)
        with open_calls(stack, ["denied", "harmless"] * 2) as finish:
            process.terminate()
            process.wait_for(lambda: not is_serving(probes) and not is_listening(stack.guard.port))
            assert is_serving(probes, "liveness")
            assert stack.guard.metric("semguard_ready") == 0
            assert set(finish()) == AS_EXPECTED
        assert process.wait(20) == 0
        assert "still open" not in process.log()


def test_new_calls_are_checked_during_the_drain_and_a_second_interrupt_ends_it():
    with guarded([response_guard()], "--drain-seconds", 600) as stack:
        process, port = stack.guard.process, stack.guard.port
        process.terminate()
        process.wait_for(lambda: not is_serving(port))
        assert is_serving(port, "liveness")
        with open_calls(stack, ["harmless"]) as finish:
            assert {ask(stack.client, "denied"), ask(stack.client, "harmless")} == AS_EXPECTED
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 0
            assert finish() == [("harmless", 403, False)]


def test_calls_that_outlast_the_grace_are_refused():
    with guarded([response_guard()], "--grace-seconds", 0.1) as stack, open_calls(stack, ["denied"]) as finish:
        stack.guard.process.terminate()
        assert stack.guard.process.wait(20) == 0
        assert finish() == [("denied", 403, False)]
        assert "calls still open" in stack.guard.process.log()


def test_idle_guard_waits_for_no_watcher_or_silent_connection():
    with (
        running_guard([response_guard()], "--grace-seconds", 600) as guard,
        grpc.insecure_channel(f"127.0.0.1:{guard.port}") as channel,
        socket.create_connection(("127.0.0.1", guard.port)),
    ):
        listing = iter([reflection_pb2.ServerReflectionRequest(list_services="")])
        [reply] = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(listing)
        assert "envoy.service.ext_proc.v3.ExternalProcessor" in str(reply)

        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
        assert next(watch).status == health.SERVING
        guard.process.terminate()
        assert next(watch).status == health.NOT_SERVING
        assert guard.process.wait(15) == 0


@ANY_WORKERS
def test_readiness_waits_for_the_store_and_liveness_does_not(workers, probes):
    flags = ["--workers", workers, "--health-listen", f"127.0.0.1:{probes}"]
    with redis_server(private=True) as store:
        store.stop()
        with running_guard([response_guard(vectordb=store.vectordb)], *flags, wait=False) as guard:
            guard.process.wait_for(lambda: guard.process.log().count("a guard cannot start") >= workers)
            for port in (guard.port, probes):
                assert (is_serving(port, "liveness"), is_serving(port)) == (True, False)
            store.start()
            guard.process.wait_for(lambda: is_serving(guard.port) and is_serving(probes))


def test_health_is_answered_while_calls_are_refused_for_overload(probes):
    with guarded([response_guard()], "--max-calls", 2, "--health-listen", f"127.0.0.1:{probes}") as stack:
        with open_calls(stack, ["denied", "harmless"]) as finish:
            assert ask(stack.client, "harmless") == ("harmless", 403, False)
            assert stack.guard.metric("semguard_verdicts_total", reason="overloaded") == 1
            assert all(is_serving(port, name) for port in (stack.guard.port, probes) for name in ("", "liveness"))
            wait_until(lambda: stack.guard.metric("semguard_open_calls") == 2)
            assert stack.guard.metric("semguard_open_calls_limit") == 2
            assert set(finish()) == AS_EXPECTED
        wait_until(lambda: stack.guard.metric("semguard_open_calls") == 0)


def test_probes_need_no_event_loop_and_report_one_that_is_stuck(monkeypatch, probes):
    checks = health.Probes()
    checks.set_ready(True)
    with checks.listening(Address("127.0.0.1", probes)):
        assert (is_serving(probes), is_serving(probes, "liveness")) == (True, True)
        later = health.monotonic() + health.STUCK_SECONDS + 1
        monkeypatch.setattr(health, "monotonic", lambda: later)
        assert (is_serving(probes), is_serving(probes, "liveness")) == (False, False)
        checks.beat()
        assert is_serving(probes, "liveness")


def test_calls_outlive_the_connections_that_are_renewed_under_them(tmp_path):
    program = "from semguard.extproc import server; server.CONNECTION_SECONDS = 0.1; import semguard.__main__"
    config, port, metrics_port = write_config(tmp_path, [response_guard()]), free_port(), free_port()
    flags = ["--config", config, "--listen", f"127.0.0.1:{port}", "--metrics-listen", f"127.0.0.1:{metrics_port}"]
    with running([sys.executable, "-c", program, "serve", *flags]) as process:
        process.wait_for(lambda: is_serving(port))
        with (
            proxied(Guard(process, config, port, metrics_port)) as stack,
            open_calls(stack, ["denied", "harmless"]) as finish,
            grpc.insecure_channel(f"127.0.0.1:{port}") as channel,
        ):
            states = []
            channel.subscribe(states.append, try_to_connect=True)
            while grpc.ChannelConnectivity.READY not in states[:-1]:
                assert {ask(stack.client, "denied"), ask(stack.client, "harmless")} == AS_EXPECTED
                assert len(stack.llm.requests) < 2000, "the connection was never renewed"
            assert set(finish()) == AS_EXPECTED


def assert_one_line_error(result, words):
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1), result.stderr
    assert result.stderr.startswith("error: ")
    assert words in result.stderr


@ANY_WORKERS
def test_wrong_config_is_one_line(tmp_path, workers):
    config = write_config(tmp_path, [response_guard(mode="loud")])
    listen = ["--listen", Address.free(), "--metrics-listen", Address.free()]
    assert_one_line_error(semguard("serve", "--config", config, "--workers", workers, *listen), "mode")


@pytest.mark.parametrize(
    ("workers", "flag"), [(1, "--listen"), (2, "--listen"), (2, "--metrics-listen"), (2, "--health-listen")]
)
def test_taken_port_is_one_line_even_if_its_owner_would_share_it(tmp_path, workers, flag):
    config = write_config(tmp_path, [response_guard()])
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as other:
        taken = Address(*other.getsockname())
        listen = ["--listen", Address.free(), "--metrics-listen", Address.free(), flag, taken]
        assert_one_line_error(semguard("serve", "--config", config, "--workers", workers, *listen), str(taken))
