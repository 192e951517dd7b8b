"""Turns OpenTelemetry on when the standard variables ask for it. Otherwise it is never imported."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from semguard.errors import SemguardError, describe, import_extra

if TYPE_CHECKING:
    from semguard.telemetry.spans import CallSpan, Tracing

logger = logging.getLogger(__name__)

_EXPORTERS = {
    "grpc": "opentelemetry.exporter.otlp.proto.grpc.trace_exporter",
    "http/protobuf": "opentelemetry.exporter.otlp.proto.http.trace_exporter",
}

# Starts a call's span from the proxy's gRPC metadata and the request's headers; None while tracing is off.
start_span: Callable[[Mapping[str, str], Mapping[str, str]], "CallSpan"] | None = None


def _variable(*names: str) -> str:
    return next(filter(None, (os.environ.get(f"OTEL_{name}", "").strip().lower() for name in names)), "")


def _configured() -> "Tracing | None":
    endpoint = _variable("EXPORTER_OTLP_TRACES_ENDPOINT", "EXPORTER_OTLP_ENDPOINT")
    exporter = _variable("TRACES_EXPORTER") or ("otlp" if endpoint else "none")
    if exporter == "none" or _variable("SDK_DISABLED") == "true":
        return None
    protocol = _variable("EXPORTER_OTLP_TRACES_PROTOCOL", "EXPORTER_OTLP_PROTOCOL") or "grpc"
    if exporter != "otlp" or protocol not in _EXPORTERS:
        raise SemguardError("OTEL_TRACES_EXPORTER must be otlp, and OTEL_EXPORTER_OTLP_PROTOCOL grpc or http/protobuf")
    span_exporter = import_extra(_EXPORTERS[protocol], "otel").OTLPSpanExporter()

    from semguard.telemetry.spans import Tracing

    return Tracing(span_exporter)


@contextmanager
def exporting_spans() -> Iterator[None]:
    global start_span
    try:
        tracing = _configured()
    except Exception as error:
        # Platforms set these variables for every pod, and traces are not worth an outage.
        logger.error("tracing is off", extra={"detail": describe(error)})
        tracing = None
    start_span = tracing.start if tracing else None
    try:
        yield
    finally:
        start_span = None
        if tracing:
            tracing.close()
