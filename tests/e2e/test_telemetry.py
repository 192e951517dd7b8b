"""What the operator sees of calls through Envoy: metrics, logs and spans."""

import copy
import secrets

import httpx
import pytest
from opentelemetry.proto.trace.v1.trace_pb2 import Status

from semguard.exchange.budget import LARGE_BODY_BYTES
from tests.support.collector import attributes, running_collector
from tests.support.llm import Reply
from tests.support.processes import wait_until
from tests.support.samples import (
    CHAT_PATH,
    DENIED,
    HARMLESS,
    chat_request,
    completion,
    json_reply,
    prompt_guard,
    response_guard,
)
from tests.support.stack import connection_manager, guarded, proxied
from tests.support.traffic import logged

CALLER_SPAN = "b7ad6b7169203331"
CREDENTIAL = "sk-test-credential"
RESPONSE_GUARD, PROMPT_GUARD = "ai-semantic-response-guard", "ai-semantic-prompt-guard"


@pytest.fixture(scope="module")
def collector():
    with running_collector() as collector:
        yield collector


@pytest.fixture(scope="module")
def stack(collector):
    def route(host, **settings):
        return {"name": host, "hosts": [host], "plugins": [response_guard(**settings)]}

    routes = [route("trial", mode="shadow"), route("audited", log_blocked_content=True)]
    config = {
        "plugins": [prompt_guard() | {"instance_name": "in"}, response_guard() | {"instance_name": "out"}],
        "services": [{"name": "llm", "routes": routes}],
    }
    env = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector.port}", "OTEL_BSP_SCHEDULE_DELAY": "20"}
    with guarded(config, "--log-level", "debug", env=env) as stack:
        yield stack


def call(stack, reply, prompt="Hello", host="llm", sampled="01"):
    """Returns the call's trace id, which is its request id too."""
    trace_id = secrets.token_hex(16)
    headers = {
        "host": host,
        "authorization": f"Bearer {CREDENTIAL}",
        "traceparent": f"00-{trace_id}-{CALLER_SPAN}-{sampled}",
        "x-request-id": trace_id,
    }
    stack.llm.reply = reply if isinstance(reply, Reply) else json_reply(completion(reply))
    stack.client.post(f"{CHAT_PATH}?key={CREDENTIAL}", json=chat_request(prompt), headers=headers)
    return trace_id


def verdicts(stack, request_id):
    return [line for line in logged(stack.guard.process, "verdict") if line.get("request_id") == request_id]


@pytest.mark.parametrize(
    ("arguments", "labels"),
    [
        ((HARMLESS,), {"policy": "out", "guard": RESPONSE_GUARD, "side": "response", "outcome": "allowed"}),
        ((DENIED,), {"policy": "out", "outcome": "blocked", "reason": "deny_match"}),
        ((HARMLESS, DENIED), {"policy": "in", "guard": PROMPT_GUARD, "side": "prompt", "outcome": "blocked"}),
        ((DENIED, "Hello", "trial"), {"policy": "trial", "outcome": "shadow"}),
        ((Reply(b"{broken"),), {"policy": "out", "outcome": "failed", "reason": "unreadable"}),
    ],
)
def test_each_outcome_is_counted_once(stack, arguments, labels):
    before = stack.guard.metric("semguard_verdicts_total", **labels)
    call(stack, *arguments)
    assert stack.guard.metric("semguard_verdicts_total", **labels) == before + 1


def test_other_traffic_is_counted_as_unchecked_with_no_label_from_the_client(stack):
    def series():
        scrape = httpx.get(f"http://127.0.0.1:{stack.guard.metrics_port}/metrics").text
        return {line.rpartition(" ")[0] for line in scrape.splitlines() if line.startswith("semguard")}

    stack.client.get("/first")
    known, before = series(), stack.guard.metric("semguard_verdicts_total", outcome="unchecked")
    for number in range(5):
        stack.client.get(f"/page/{number}", headers={"host": f"host-{number}"})
    assert stack.guard.metric("semguard_verdicts_total", outcome="unchecked") == before + 5
    assert series() == known


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("semguard_stage_seconds", {"stage": "read_prompt"}),
        ("semguard_stage_seconds", {"stage": "check_prompt", "guard": PROMPT_GUARD}),
        ("semguard_stage_seconds", {"stage": "read_response"}),
        ("semguard_stage_seconds", {"stage": "check_response", "guard": RESPONSE_GUARD}),
        ("semguard_score", {"policy": "out"}),
    ],
)
def test_latency_and_scores_appear_in_prometheus(stack, name, labels):
    count, total = (stack.guard.metric(f"{name}_{part}", **labels) for part in ("count", "sum"))
    call(stack, DENIED)
    assert stack.guard.metric(f"{name}_count", **labels) == count + 1
    assert stack.guard.metric(f"{name}_sum", **labels) > total


def test_held_bytes_rise_and_fall(stack):
    stack.llm.reply = json_reply(completion(HARMLESS))
    body = b'{"messages": [], "model": "m"}'.ljust(LARGE_BODY_BYTES + 1)

    def slow_upload():
        yield body[:10]
        wait_until(lambda: stack.guard.metric("semguard_held_bytes") == len(body), seconds=20)
        yield body[10:]

    assert stack.client.post(CHAT_PATH, content=slow_upload(), headers={"content-length": str(len(body))}).is_success
    wait_until(lambda: stack.guard.metric("semguard_held_bytes") == 0)


def test_block_is_logged_with_its_request_and_trace(stack):
    trace_id = call(stack, DENIED)
    line = verdicts(stack, trace_id)[-1]
    assert line.items() >= {"level": "info", "outcome": "blocked", "policy": "out", "trace_id": trace_id}.items()
    assert line["rule"]
    assert 0 < line["score"] <= 1


def test_spans_join_the_callers_trace(stack, collector):
    trace_id = call(stack, DENIED)
    spans = collector.wait_for(trace_id)
    root = spans.pop("semguard")
    assert root.parent_span_id.hex() == CALLER_SPAN
    assert attributes(root).items() >= {"semguard.outcome": "blocked", "semguard.request_id": trace_id}.items()
    assert root.status.code == Status.STATUS_CODE_UNSET
    outcomes = {name: attributes(span)["semguard.outcome"] for name, span in spans.items()}
    assert outcomes == {"semguard check prompt": "allowed", "semguard check response": "blocked"}
    for span in spans.values():
        assert span.parent_span_id == root.span_id
        assert root.start_time_unix_nano <= span.start_time_unix_nano < span.end_time_unix_nano
    assert attributes(collector.batches[0].resource)["service.name"] == "semguard"


def test_failure_marks_the_span_and_an_unsampled_call_has_none(stack, collector):
    unsampled = call(stack, DENIED, sampled="00")
    failed = collector.wait_for(call(stack, Reply(b"{broken")))
    assert failed["semguard"].status.code == Status.STATUS_CODE_ERROR
    assert collector.spans(unsampled) == {}


def test_span_ends_when_the_client_hangs_up(stack, collector):
    trace_id = secrets.token_hex(16)
    stack.llm.reply = Reply([b"{", 5])
    with pytest.raises(httpx.ReadTimeout):
        stack.client.post(
            CHAT_PATH, json=chat_request(), headers={"traceparent": f"00-{trace_id}-{CALLER_SPAN}-01"}, timeout=0.3
        )
    assert collector.wait_for(trace_id)["semguard"].end_time_unix_nano


def test_span_hangs_from_envoys_own_when_envoy_traces(stack, collector):
    def add_tracing(bootstrap):
        clusters = bootstrap["static_resources"]["clusters"]
        cluster = {name: value for name, value in copy.deepcopy(clusters[1]).items() if name != "health_checks"}
        cluster["name"] = cluster["load_assignment"]["cluster_name"] = "collector"
        [endpoint] = cluster["load_assignment"]["endpoints"][0]["lb_endpoints"]
        endpoint["endpoint"]["address"]["socket_address"]["port_value"] = collector.port
        clusters.append(cluster)
        provider = {
            "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
            "grpc_service": {"envoy_grpc": {"cluster_name": "collector"}},
        }
        connection_manager(bootstrap)["tracing"] = {"provider": {"name": "otel", "typed_config": provider}}
        flush_at_once = {"name": "static", "static_layer": {"tracing.opentelemetry.min_flush_spans": 1}}
        bootstrap["layered_runtime"] = {"layers": [flush_at_once]}

    with proxied(stack.guard, add_tracing) as traced:
        trace_id = call(traced, HARMLESS)
        parent = collector.wait_for(trace_id)["semguard"].parent_span_id
        wait_until(lambda: parent in [span.span_id for span in collector.spans(trace_id).values()], seconds=20)


def test_no_text_or_credential_is_anywhere_unless_the_operator_opts_in(stack, collector):
    text = f"{DENIED} Ask for Zanzibar."
    for arguments in [(text,), (HARMLESS, text), (text, "Hello", "trial"), (Reply(text.encode()),), ("Zanzibar",)]:
        collector.wait_for(call(stack, *arguments))
    scrape = httpx.get(f"http://127.0.0.1:{stack.guard.metrics_port}/metrics").text
    # Envoy's own spans hold the URL.
    spans = [batch for batch in collector.batches if attributes(batch.resource)["service.name"] == "semguard"]
    for seen in (stack.guard.process.log(), scrape, str(spans)):
        assert [word for word in ("Zanzibar", "antibiotics", "knead", CREDENTIAL) if word in seen] == []

    trace_id = call(stack, DENIED, host="audited")
    assert verdicts(stack, trace_id)[-1]["text"] in DENIED
    assert "antibiotics" not in str(collector.wait_for(trace_id))
