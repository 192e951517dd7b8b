"""The gRPC server: ext_proc, health and reflection."""

import asyncio
import logging
import signal
from dataclasses import dataclass
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import start_http_server

from semguard.addresses import Address
from semguard.config.plugins import MAX_BODY_BYTES
from semguard.errors import SemguardError
from semguard.exchange.budget import Budget
from semguard.extproc.processor import SERVICE, Processor
from semguard.policies.live import LivePolicies

logger = logging.getLogger(__name__)

# Room for the largest body and what Envoy wraps it in.
_MAX_MESSAGE_BYTES = MAX_BODY_BYTES + (4 << 20)
_GRACE_SECONDS = 30


@dataclass(frozen=True)
class ServeOptions:
    config: Path
    listen: Address
    metrics_listen: Address
    max_calls: int
    max_held_mib: int


async def serve(options: ServeOptions) -> None:
    policies = LivePolicies(options.config)
    server = grpc.aio.server(
        options=[("grpc.max_receive_message_length", _MAX_MESSAGE_BYTES), ("grpc.so_reuseport", 0)]
    )
    budget = Budget(options.max_calls, options.max_held_mib << 20)
    server.add_generic_rpc_handlers([Processor(policies, budget).handler()])
    checks = health.aio.HealthServicer()
    await checks.set("", health_pb2.HealthCheckResponse.NOT_SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection([SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    try:
        server.add_insecure_port(str(options.listen))
        start_http_server(options.metrics_listen.port, options.metrics_listen.host)
    except (RuntimeError, OSError):
        raise SemguardError(f"cannot listen on {options.listen} and {options.metrics_listen}") from None
    await server.start()

    async def report_ready() -> None:
        await policies.ready.wait()
        await checks.set("", health_pb2.HealthCheckResponse.SERVING)
        logger.info("ready", extra={"listen": str(options.listen)})

    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    async with asyncio.TaskGroup() as tasks:
        running = [tasks.create_task(policies.run()), tasks.create_task(report_ready())]
        await stopping.wait()
        await checks.enter_graceful_shutdown()
        await server.stop(_GRACE_SECONDS)
        for task in running:
            task.cancel()
