"""The dashboard, the alerts and the documented metrics, against a real scrape."""

import json
import re
from collections import defaultdict

import httpx
import promql_parser
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.deploy.chart import CHART, ROOT
from tests.support.samples import response_guard
from tests.support.stack import guarded
from tests.support.traffic import answer, ask

# Prometheus adds these itself.
TARGET_LABELS = {"job", "instance"}
ALERTS = yaml.safe_load((CHART / "files/alerts.yaml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((CHART / "files/dashboard.json").read_text())
QUERIES = {rule["alert"]: rule["expr"] for rule in ALERTS} | {
    f"{panel['title']} {target['refId']}": target["expr"].replace("$__rate_interval", "1m")
    for panel in DASHBOARD["panels"]
    for target in panel["targets"]
}


@pytest.fixture(scope="module", params=[1, 2], ids="{} workers".format)
def labels_by_metric(request):
    with guarded([response_guard()], "--workers", request.param) as stack:
        stack.llm.reply = answer
        ask(stack.client, "denied")
        scrape = httpx.get(f"http://127.0.0.1:{stack.guard.metrics_port}/metrics").text
    found = defaultdict(set)
    for family in text_string_to_metric_families(scrape):
        for sample in family.samples:
            found[sample.name] |= sample.labels.keys() | TARGET_LABELS
    return dict(found)


def test_queries_name_only_metrics_and_labels_that_exist(labels_by_metric):
    for name, query in QUERIES.items():
        promql_parser.parse(query)
        selectors = re.findall(r"(\w+)\{(.*?)\}", query)
        assert len(selectors) == query.count("semguard_") > 0, name
        grouped = set(re.findall(r"\w+", " ".join(re.findall(r"\b(?:by|on) \((.*?)\)", query))))
        for metric, matchers in selectors:
            assert set(re.findall(r'(\w+)[=!~]+"', matchers)) | grouped <= labels_by_metric[metric], name
    metric, label = re.findall(r"\w+", DASHBOARD["templating"]["list"][1]["query"])[1:]
    assert label in labels_by_metric[metric]


def test_every_metric_and_alert_is_documented(labels_by_metric):
    page = (ROOT / "docs/operations.md").read_text()
    ours = {re.sub("_(bucket|count|sum)$", "", name) for name in labels_by_metric if name.startswith("semguard")}
    # That one needs an AWS guard to appear.
    assert set(re.findall(r"^\| `(semguard_\w+)`", page, re.MULTILINE)) == ours | {"semguard_bedrock_units_total"}
    assert [rule["alert"] for rule in ALERTS if f"`{rule['alert']}`" not in page] == []
