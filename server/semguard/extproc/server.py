"""The gRPC server: ext_proc, health and reflection, from the first call to the last."""

import asyncio
import logging
import signal
from time import monotonic
from typing import Protocol

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from semguard.config.plugins import MAX_BODY_BYTES
from semguard.errors import SemguardError
from semguard.exchange.budget import Budget
from semguard.extproc.health import LIVENESS, NOT_SERVING, READINESS, SERVING, Probes
from semguard.extproc.memory import keep_memory_tidy, tune_memory
from semguard.extproc.options import ServeOptions
from semguard.extproc.processor import SERVICE, Processor
from semguard.extproc.tls import server_credentials
from semguard.policies.live import LivePolicies
from semguard.telemetry.exposition import serve_metrics
from semguard.telemetry.metrics import record_limits, record_load
from semguard.telemetry.tracing import exporting_spans

logger = logging.getLogger(__name__)

# Room for the largest body and what Envoy wraps it in.
_MAX_MESSAGE_BYTES = MAX_BODY_BYTES + (4 << 20)
# Then the proxy is asked to connect again, which gives new workers and replicas their share. Open calls go on.
CONNECTION_SECONDS = 60.0
_BEAT_SECONDS = 0.25
_GOODBYE_SECONDS = 0.2


class Overseer(Protocol):
    """Whatever answers for the guard as a whole: this process, or the parent of several workers."""

    # Others serve on the same port already, so a call must not reach this server before its rules are loaded.
    joins_late: bool

    def beat(self) -> None: ...

    async def on_loaded(self) -> None:
        """Returns once the guard as a whole is ready."""

    def on_draining(self) -> None: ...


class GuardServer:
    def __init__(self, options: ServeOptions) -> None:
        """Raises `SemguardError` if the config or the certificates are wrong."""
        tune_memory()
        self._options = options
        self._policies = LivePolicies(options.config)
        self._credentials = server_credentials(options.tls) if options.tls else None
        self._budget = Budget(options.max_calls, options.max_held_mib << 20)
        self._processor = Processor(self._policies, self._budget)
        self._health = health.aio.HealthServicer()
        self._stopping, self._hurried = asyncio.Event(), asyncio.Event()
        self._server = grpc.aio.server(
            options=[
                ("grpc.max_receive_message_length", _MAX_MESSAGE_BYTES),
                ("grpc.so_reuseport", int(options.workers > 1)),
                ("grpc.max_connection_age_ms", round(CONNECTION_SECONDS * 1000)),
                # Past the first, gRPC drops waiting calls at random, health checks among them. The budget decides.
                ("grpc.server.max_pending_requests", 100_000),
                ("grpc.server.max_pending_requests_hard_limit", 100_000),
            ]
        )
        self._server.add_generic_rpc_handlers([self._processor.handler()])
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        reflection.enable_server_reflection([SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server)

    async def run(self, overseer: Overseer) -> None:
        """Serve until SIGTERM or SIGINT, and then let the open calls finish."""
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal, number)
        await self._health.set(LIVENESS, SERVING)
        await self._set_readiness(NOT_SERVING)
        if not overseer.joins_late:
            await self._listen()
        with exporting_spans():
            async with asyncio.TaskGroup() as tasks:
                starting = tasks.create_task(self._become_ready(overseer))
                chores = (self._policies.run(), self._keep_beating(overseer), keep_memory_tidy())
                running = [tasks.create_task(chore) for chore in chores]
                await self._stopping.wait()
                starting.cancel()
                await self._set_readiness(NOT_SERVING)
                overseer.on_draining()
                await self._drain()
                for task in running:
                    task.cancel()

    def _on_signal(self, number: int) -> None:
        # Only a second Ctrl-C hurries: a worker may get SIGTERM both from its parent and from the service manager.
        if self._stopping.is_set() and number == signal.SIGINT:
            self._hurried.set()
        self._stopping.set()

    async def _set_readiness(self, status: int) -> None:
        for name in (READINESS, SERVICE):
            await self._health.set(name, status)

    async def _listen(self) -> None:
        address = str(self._options.listen)
        try:
            if self._credentials:
                self._server.add_secure_port(address, self._credentials)
            else:
                self._server.add_insecure_port(address)
        except RuntimeError:
            raise SemguardError(f"cannot listen on {address}") from None
        await self._server.start()

    async def _become_ready(self, overseer: Overseer) -> None:
        await self._policies.ready.wait()
        if overseer.joins_late:
            await self._set_readiness(SERVING)
            await self._listen()
        await overseer.on_loaded()
        await self._set_readiness(SERVING)
        logger.info("ready", extra={"listen": str(self._options.listen)})

    async def _keep_beating(self, overseer: Overseer) -> None:
        """The load is sampled here, so that calls pay nothing for the gauges."""
        record_limits(self._budget.max_calls, self._budget.max_bytes)
        lag = 0.0
        while True:
            overseer.beat()
            record_load(self._budget.calls, self._budget.bytes, lag)
            due = monotonic() + _BEAT_SECONDS
            await asyncio.sleep(_BEAT_SECONDS)
            lag = max(0, monotonic() - due)

    async def _drain(self) -> None:
        logger.info("draining", extra={"open_calls": self._processor.open_streams})
        hurried = asyncio.create_task(self._hurried.wait())
        # Proxies learn late that a replica is going, and send it new calls until then.
        await asyncio.wait([hurried], timeout=self._options.drain_seconds)
        deadline = monotonic() + self._options.grace_seconds
        # gRPC would also wait for health watchers and silent connections, so its own deadline is never reached.
        stopped = asyncio.create_task(self._server.stop(self._options.grace_seconds + 60))
        while self._processor.open_streams and monotonic() < deadline and not hurried.done():
            await asyncio.wait([hurried], timeout=0.05)
        hurried.cancel()
        if cut := self._processor.open_streams:
            logger.warning("stopping with calls still open; the proxy refuses them", extra={"open_calls": cut})
        await asyncio.wait([stopped], timeout=_GOODBYE_SECONDS)
        await self._server.stop(None)
        await stopped


class _Alone:
    joins_late = False

    def __init__(self, probes: Probes) -> None:
        self._probes = probes

    def beat(self) -> None:
        self._probes.beat()

    async def on_loaded(self) -> None:
        self._probes.set_ready(True)

    def on_draining(self) -> None:
        self._probes.set_ready(False)


async def serve(options: ServeOptions) -> None:
    """The whole guard in one process."""
    server, probes = GuardServer(options), Probes()
    options.require_free_ports()
    serve_metrics(options.metrics_listen, lambda: probes.is_ready, workers=lambda: probes.is_ready)
    with probes.listening(options.health_listen):
        await server.run(_Alone(probes))
