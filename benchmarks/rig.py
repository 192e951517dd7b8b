"""The processes that a benchmark measures."""

import sys
from contextlib import contextmanager

import psutil

from benchmarks.texts import rules
from semguard.addresses import Address
from semguard.proxy.bootstrap import bootstrap
from tests.support.processes import free_port, is_listening, running
from tests.support.samples import response_guard
from tests.support.stack import connection_manager, running_envoy, running_guard


@contextmanager
def module_server(module):
    port = free_port()
    with running([sys.executable, "-m", f"benchmarks.{module}", port]) as process:
        process.wait_for(lambda: is_listening(port))
        yield port


@contextmanager
def envoy(upstream_port, processor_port=None):
    """Gives its port. With no processor, it is a plain proxy."""
    port = free_port()
    document = bootstrap(
        f"http://127.0.0.1:{upstream_port}",
        listen=Address("127.0.0.1", port),
        guard=Address("127.0.0.1", processor_port or free_port()),
    )
    if processor_port is None:
        del connection_manager(document)["http_filters"][0]
    # The do-nothing processor has no health service.
    document["static_resources"]["clusters"][1].pop("health_checks", None)
    with running_envoy(document, port):
        yield port


@contextmanager
def guarded(upstream_port, *flags, rule_count=100, **settings):
    plugin = response_guard(**{"rules": {"deny_responses": rules(rule_count)}, "scan": "passages", **settings})
    with running_guard([plugin], *flags) as guard, envoy(upstream_port, guard.port) as port:
        yield port, guard


def megabytes(guard):
    return psutil.Process(guard.process.pid).memory_info().rss / 1e6


def cpu_seconds(guard):
    return sum(psutil.Process(guard.process.pid).cpu_times()[:2])


def table(title, headings, rows):
    print(f"\n## {title}\n")
    for cells in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
