"""Several workers on one port."""

import json
import os
import signal
from pathlib import Path

import psutil
import pytest

from semguard.addresses import Address
from semguard.extproc import supervisor
from semguard.extproc.health import STUCK_SECONDS
from semguard.extproc.options import ServeOptions
from semguard.extproc.worker import Assignment
from tests.support.processes import is_listening, wait_until
from tests.support.samples import response_guard
from tests.support.stack import guarded, is_serving, running_guard
from tests.support.traffic import AS_EXPECTED, answer, ask, logged, open_calls, verdicts_by_worker


@pytest.fixture(scope="module")
def stack():
    with guarded([response_guard()], "--workers", 2) as stack:
        yield stack


def workers_of(guard):
    return psutil.Process(guard.process.pid).children()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_both_workers_take_calls(stack):
    """The kernel gives each connection to a worker at random, so more calls are opened until both have one."""
    before = verdicts_by_worker(stack.guard.process)
    for calls in (32, 64, 96, 96):
        with open_calls(stack, ["denied", "harmless"] * (calls // 2)) as finish:
            assert set(finish()) == AS_EXPECTED
        if set(verdicts_by_worker(stack.guard.process) - before) == {0, 1}:
            return
    pytest.fail("one worker took every call")


def test_calls_from_one_envoy_thread_spread_and_are_all_counted(stack):
    guard = stack.guard
    before = guard.metric("semguard_verdicts_total", outcome="blocked"), verdicts_by_worker(guard.process).total()
    assert_both_workers_take_calls(stack)
    blocks = verdicts_by_worker(guard.process).total() - before[1]
    assert guard.metric("semguard_verdicts_total", outcome="blocked") - before[0] == blocks
    assert guard.metric("semguard_stage_seconds_count", stage="check_response") == guard.metric(
        "semguard_verdicts_total"
    )
    with open_calls(stack, ["harmless"] * 20):
        wait_until(lambda: guard.metric("semguard_open_calls") == 20)
    assert (guard.metric("semguard_workers"), guard.metric("semguard_open_calls_limit")) == (2, 2 * 4096)


def test_workers_keep_their_libraries_to_one_thread(stack):
    for worker in workers_of(stack.guard):
        for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"):
            assert worker.environ()[name] == os.environ.get(name, "1")


def test_sighup_reaches_every_worker(stack):
    process = stack.guard.process
    before = len(logged(process, "config reloaded"))
    process.send_signal(signal.SIGHUP)
    process.wait_for(lambda: {line["worker"] for line in logged(process, "config reloaded")[before:]} == {0, 1})


def test_dead_worker_is_replaced_and_its_counts_stay(stack):
    guard = stack.guard
    stack.llm.reply = answer
    ask(stack.client, "denied")
    counted, restarts = guard.metric("semguard_verdicts_total"), guard.metric("semguard_worker_restarts_total")
    victim = workers_of(guard)[0]
    victim.kill()
    wait_until(lambda: guard.metric("semguard_worker_restarts_total") == restarts + 1)
    assert guard.metric("semguard_verdicts_total") == counted
    # Until its rules are loaded, the new worker must get no call.
    while guard.metric("semguard_workers") < 2:
        assert is_serving(guard.port)
        assert {ask(stack.client, "denied"), ask(stack.client, "harmless")} == AS_EXPECTED
        assert len(stack.llm.requests) < 5000, "the worker was not replaced"
    assert_both_workers_take_calls(stack)
    assert guard.metric("semguard_verdicts_total", outcome="blocked") == verdicts_by_worker(guard.process).total()
    assert len(workers_of(guard)) == 2


def test_replacement_that_finds_a_wrong_config_leaves_the_others_serving(stack):
    guard = stack.guard
    good = guard.config.read_text()
    stack.llm.reply = answer
    guard.config.write_text(json.dumps({"plugins": [response_guard(mode="loud")]}))
    try:
        wait_until(lambda: guard.metric("semguard_config_stale") == 1)
        workers_of(guard)[0].kill()
        exits = "a worker exited; starting another"
        guard.process.wait_for(lambda: any("mode" in line.get("detail", "") for line in logged(guard.process, exits)))
        assert {ask(stack.client, "denied"), ask(stack.client, "harmless")} == AS_EXPECTED
        assert (guard.metric("semguard_ready"), guard.metric("semguard_open_calls_limit")) == (1, 4096)
    finally:
        guard.config.write_text(good)
    wait_until(lambda: guard.metric("semguard_workers") == 2 and guard.metric("semguard_config_stale") == 0)


def test_workers_die_with_their_parent_and_leave_no_files(tmp_path):
    with running_guard([response_guard()], "--workers", 2, env={"TMPDIR": str(tmp_path)}) as guard:
        workers = workers_of(guard)
        assert len(workers) == 2
        assert list(Path(tmp_path).iterdir())
        guard.process.kill()
        wait_until(lambda: all(map(has_ended, workers)) and not is_listening(guard.port), seconds=20)
        assert not list(Path(tmp_path).iterdir())


def test_worker_that_goes_silent_is_killed(tmp_path, monkeypatch):
    # Nothing writes to this pipe, so the worker hangs on reading its config.
    os.mkfifo(config := tmp_path / "semguard.yaml")
    options = ServeOptions(config, Address.free(), Address.free(), None, None, 2, 1, 1, 0, 0, "error")
    worker = supervisor._Worker(Assignment(options, 0, False, str(tmp_path)))
    with worker.process, worker.link:
        worker.listen()
        assert worker.error is None
        later = supervisor.monotonic() + STUCK_SECONDS + 1
        monkeypatch.setattr(supervisor, "monotonic", lambda: later)
        worker.listen()
        assert (worker.process.wait(20), worker.error) == (-signal.SIGKILL, "it was stuck for 60 seconds")
