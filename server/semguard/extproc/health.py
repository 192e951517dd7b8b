"""Readiness and liveness, as `grpc.health.v1` reports them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from time import monotonic

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from semguard.addresses import Address
from semguard.errors import SemguardError

READINESS = ""
LIVENESS = "liveness"
SERVING = health_pb2.HealthCheckResponse.SERVING
NOT_SERVING = health_pb2.HealthCheckResponse.NOT_SERVING

# A loop that has not turned for this long is stuck, not busy.
STUCK_SECONDS = 60


class Probes(health.HealthServicer):  # type: ignore[misc]
    """The health of the whole process, answered from threads, so that a probe never queues behind calls."""

    def __init__(self) -> None:
        super().__init__()
        self.set_ready(False)
        self.set(LIVENESS, SERVING)
        self.beat()

    def set_ready(self, ready: bool) -> None:
        self.is_ready = ready
        self.set(READINESS, SERVING if ready else NOT_SERVING)

    def beat(self) -> None:
        self._last_beat = monotonic()

    def Check(self, request: health_pb2.HealthCheckRequest, context: grpc.ServicerContext) -> object:
        if monotonic() - self._last_beat > STUCK_SECONDS:
            return health_pb2.HealthCheckResponse(status=NOT_SERVING)
        return super().Check(request, context)

    @contextmanager
    def listening(self, address: Address | None) -> Iterator[None]:
        """Never with TLS, which the kubelet's gRPC probes do not speak."""
        if address is None:
            yield
            return
        server = grpc.server(ThreadPoolExecutor(2, "health"), options=[("grpc.so_reuseport", 0)])
        health_pb2_grpc.add_HealthServicer_to_server(self, server)
        try:
            server.add_insecure_port(str(address))
        except RuntimeError:
            raise SemguardError(f"cannot listen on {address}") from None
        server.start()
        try:
            yield
        finally:
            server.stop(None)
