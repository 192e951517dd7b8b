"""One span for each call, with a child for each verdict. They hold no text, path or header."""

import threading
from collections.abc import Mapping
from time import time_ns

from opentelemetry import propagate, trace
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter

from semguard import __version__
from semguard.guards.base import Outcome

_FLUSH_SECONDS = 2


def _attributes(fields: Mapping[str, str | float]) -> dict[str, str | float]:
    return {f"semguard.{name}": value for name, value in fields.items() if value != ""}


class CallSpan:
    def __init__(self, tracer: trace.Tracer, span: trace.Span) -> None:
        self._tracer, self._span = tracer, span
        self.trace_id = trace.format_trace_id(span.get_span_context().trace_id)

    def add_verdict(self, fields: Mapping[str, str | float], seconds: float) -> None:
        """A windowed stream's checks make one span, as long as all of them together."""
        if not self._span.is_recording():
            return
        now = time_ns()
        span = self._tracer.start_span(
            f"semguard check {fields['side']}",
            trace.set_span_in_context(self._span),
            attributes=_attributes(fields),
            start_time=now - round(seconds * 1e9),
        )
        # A block is the guard doing its job, so only a failure is an error.
        if fields["outcome"] == Outcome.FAILED:
            for each in (span, self._span):
                each.set_status(trace.StatusCode.ERROR)
        span.end(now)

    def end(self, fields: Mapping[str, str | float]) -> None:
        self._span.set_attributes(_attributes(fields))
        self._span.end()


class Tracing:
    def __init__(self, exporter: SpanExporter) -> None:
        defaults = Resource.create({"service.name": "semguard", "service.version": __version__})
        resource = defaults.merge(OTELResourceDetector().detect())
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        self._provider.add_span_processor(BatchSpanProcessor(exporter))
        self._tracer = self._provider.get_tracer("semguard", __version__)

    def start(self, proxy_metadata: Mapping[str, str], headers: Mapping[str, str]) -> CallSpan:
        # A proxy that traces gives its own span as the parent. One that does not leaves the caller's in the headers.
        parent = propagate.extract(proxy_metadata)
        if not trace.get_current_span(parent).get_span_context().is_valid:
            parent = propagate.extract(headers)
        return CallSpan(self._tracer, self._tracer.start_span("semguard", parent, trace.SpanKind.SERVER))

    def close(self) -> None:
        """Send the last spans, without letting a collector that is down hold up the exit."""
        flushing = threading.Thread(target=self._provider.shutdown, daemon=True)
        flushing.start()
        flushing.join(_FLUSH_SECONDS)
