import asyncio
import gc
import json
import logging

import pytest
import uvloop
from prometheus_client import REGISTRY

from semguard.telemetry import metrics
from semguard.telemetry.logs import JsonFormatter


def test_rule_labels_are_bounded(monkeypatch):
    monkeypatch.setattr(metrics, "_rule_labels", {""})
    for number in range(metrics.MAX_RULE_LABELS + 50):
        metrics.record_verdict("many-rules", "guard", "response", "blocked", "deny_match", f"rule {number}")
    samples = [sample for family in REGISTRY.collect() for sample in family.samples if sample.name.endswith("_total")]
    counts = {sample.labels["rule"]: sample.value for sample in samples if sample.labels.get("policy") == "many-rules"}
    assert (len(counts), counts["other"]) == (metrics.MAX_RULE_LABELS + 1, 50)


def test_a_line_stays_one_line_and_never_quotes_an_exception():
    request_id = 'a"\n{"level": "forged"}\x1b[2J\udc80'
    try:
        raise ValueError("the user's prompt")
    except ValueError as error:
        fields = {"msg": "unexpected error", "levelname": "ERROR", "request_id": request_id}
        record = logging.makeLogRecord(fields | {"exc_info": (ValueError, error, error.__traceback__)})
    line = JsonFormatter(worker=0).format(record)
    assert line.isprintable()
    assert "prompt" not in line
    assert json.loads(line).items() >= {"request_id": request_id, "error": "ValueError", "worker": 0}.items()


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_the_event_loops_own_reports_quote_no_text(run, caplog):
    async def fail(text):
        text.encode("ascii")

    async def leave_failures_behind():
        asyncio.get_running_loop().call_soon(int, "a private prompt")
        await asyncio.wait([asyncio.create_task(fail("a private réply"))])

    run(leave_failures_behind())
    gc.collect()
    lines = [JsonFormatter().format(record) for record in caplog.records]
    assert {json.loads(line).get("error") for line in lines} >= {"ValueError", "UnicodeEncodeError"}
    assert "private" not in "".join(lines)
