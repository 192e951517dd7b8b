"""Serves /metrics, for one process or summed over several workers."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import prometheus_client
from prometheus_client import CollectorRegistry, Metric, multiprocess, values
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily
from prometheus_client.registry import Collector

from semguard import __version__
from semguard.addresses import Address
from semguard.errors import SemguardError


@dataclass(eq=False)
class _Status(Collector):
    is_ready: Callable[[], bool]
    workers: Callable[[], int]
    restarts: Callable[[], int]

    def collect(self) -> Iterator[Metric]:
        yield InfoMetricFamily("semguard_build", "The running version.", {"version": __version__})
        yield GaugeMetricFamily("semguard_ready", "1 while the guard reports that it is ready.", self.is_ready())
        yield GaugeMetricFamily("semguard_workers", "Workers that have loaded their rules.", self.workers())
        yield CounterMetricFamily("semguard_worker_restarts", "Workers that had to be replaced.", self.restarts())


def serve_metrics(
    address: Address,
    is_ready: Callable[[], bool],
    workers: Callable[[], int],
    restarts: Callable[[], int] = lambda: 0,
    shared_folder: str | None = None,
) -> None:
    registry = prometheus_client.REGISTRY
    if shared_folder:
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry, shared_folder)  # type: ignore[no-untyped-call]
    registry.register(_Status(is_ready, workers, restarts))
    # Workers have none of these series, and a scrape should not depend on their number.
    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
    try:
        prometheus_client.start_http_server(address.port, address.host, registry)
    except OSError:
        raise SemguardError(f"cannot listen on {address}") from None


def share_metrics(slot: int, folder: str) -> None:
    """Keep this worker's metrics in files that its parent reads. Call it before any metric exists."""
    os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
    # By slot and not by process, so that a replacement counts on in the same files and they do not pile up.
    values.ValueClass = values.MultiProcessValue(lambda: slot)  # type: ignore[no-untyped-call]


def forget_worker(slot: int, folder: str) -> None:
    """Drop a dead worker's gauges. Its counts stay."""
    multiprocess.mark_process_dead(slot, folder)  # type: ignore[no-untyped-call]
