import subprocess
import sys

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from semguard.telemetry import tracing
from semguard.telemetry.call import CallReport
from tests.support.collector import attributes
from tests.support.llm import FakeLlm, Reply

ENDPOINT = {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:1"}


@pytest.fixture
def environment(monkeypatch):
    return lambda variables: [monkeypatch.setenv(name, value) for name, value in variables.items()]


def test_opentelemetry_is_not_imported_while_tracing_is_off():
    program = """
import sys
from semguard.extproc import server
from semguard.telemetry.call import CallReport
with server.exporting_spans():
    CallReport().begin({})
sys.exit("opentelemetry" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(
    ("variables", "is_on"),
    [
        ({"OTEL_SERVICE_NAME": "guard"}, False),
        (ENDPOINT, True),
        ({"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": "http://127.0.0.1:1"}, True),
        (ENDPOINT | {"OTEL_SDK_DISABLED": "TRUE"}, False),
        (ENDPOINT | {"OTEL_TRACES_EXPORTER": "none"}, False),
    ],
)
def test_standard_variables_decide(environment, variables, is_on):
    environment(variables)
    with tracing.exporting_spans():
        assert bool(tracing.start_span) is is_on


@pytest.mark.parametrize(
    "variables", [{"OTEL_TRACES_EXPORTER": "zipkin"}, {"OTEL_EXPORTER_OTLP_PROTOCOL": "http/json"}]
)
def test_unusable_settings_are_logged_and_stop_nothing(environment, caplog, variables):
    environment(ENDPOINT | variables)
    with tracing.exporting_spans():
        assert tracing.start_span is None
    assert "must be otlp" in caplog.records[-1].detail


def test_missing_extra_is_named(environment, caplog, monkeypatch):
    environment(ENDPOINT)
    monkeypatch.setitem(sys.modules, "opentelemetry.exporter.otlp.proto.grpc.trace_exporter", None)
    with tracing.exporting_spans():
        assert tracing.start_span is None
    assert "pip install '.[otel]'" in caplog.records[-1].detail


def test_last_spans_are_sent_over_http_at_exit_despite_a_broken_traceparent(environment):
    with FakeLlm() as collector:
        collector.reply = Reply(content_type="application/x-protobuf")
        protocol = {"OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf", "OTEL_SERVICE_NAME": "edge-guard"}
        environment({"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, **protocol})
        with tracing.exporting_spans():
            report = CallReport()
            report.proxy_metadata = [("grpc-trace-bin", b"\xff")]
            report.begin({"traceparent": "nonsense"})
            report.end()
    [request] = collector.requests
    [batch] = ExportTraceServiceRequest.FromString(request.body).resource_spans
    [span] = batch.scope_spans[0].spans
    assert (request.path, span.name, span.parent_span_id) == ("/v1/traces", "semguard", b"")
    assert attributes(batch.resource)["service.name"] == "edge-guard"
