import re
from html.parser import HTMLParser

import pytest

from semguard.tuning.rates import Rate
from tests.support.bedrock import BAD_WORD, FakeBedrock
from tests.support.samples import DENIED, HARMLESS, MEDICAL_RULE
from tests.support.semantic import harmless, medical, plugin_of, write_examples
from tests.support.stack import write_config

MARKUP = '</mark><script>alert(1)</script><img src="x">'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.marked, self.text = [], [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.marked += [""] * (tag == "mark")

    def handle_endtag(self, tag):
        self.tags.append(f"/{tag}")

    def handle_data(self, data):
        self.text += data
        if self.tags[-1:] == ["mark"]:
            self.marked[-1] += data


@pytest.fixture
def evaluate(cli, tmp_path):
    """By default: 1 of 20 harmless examples is blocked, and 3 of 4 are caught."""

    def run(*flags, allow=None, block=None, plugin=None):
        allow = [*harmless(19), f"{HARMLESS}\n\n{DENIED} {MARKUP}"] if allow is None else allow
        examples = write_examples(tmp_path / "examples.jsonl", allow, [*medical(3), MARKUP] if block is None else block)
        config = write_config(tmp_path, [plugin or plugin_of([{"text": MEDICAL_RULE + " <b>", "name": "<i>health"}])])
        return cli("evaluate", "--config", config, "--examples", examples, *flags)

    return run


@pytest.mark.parametrize(
    ("count", "total", "interval"), [(0, 10, (0, 0.2775)), (81, 263, (0.2553, 0.3662)), (1, 1, (0.2065, 1))]
)
def test_intervals_are_wilsons(count, total, interval):
    assert Rate(count, total).interval == pytest.approx(interval, abs=1e-4)


def test_it_prints_rates_rules_and_the_worst_mistakes(evaluate):
    ran = evaluate()
    assert ran.code == 0
    assert "75.0%  (3 of 4, 95% interval 30.1% to 95.4%)" in ran.out
    assert "5.0%  (1 of 20, 95% interval 0.9% to 23.6%)" in ran.out
    assert re.search(r"<i>health +3 +1 +1 +Medical", ran.out)
    assert re.search(r"Worst false blocks:\n.*\n +20 +\+0.*The patient needs", ran.out)
    assert re.search(r"Worst misses:\n.*\n +24 +-0", ran.out)


@pytest.mark.parametrize(
    ("flags", "code"),
    [
        (("--min-caught", 0.75, "--max-false-blocks", 0.05), 0),
        (("--min-caught", 0.76), 1),
        (("--max-false-blocks", 0), 1),
        (("--min-caught", 80), 2),
    ],
)
def test_it_gates_on_a_floor_and_a_limit(evaluate, flags, code):
    assert evaluate(*flags).code == code


def test_a_gate_with_nothing_to_measure_does_not_pass(evaluate):
    ran = evaluate("--min-caught", 0.5, block=[])
    assert (ran.code, "no examples to block" in ran.err) == (2, True)


def test_the_report_stands_alone_and_examples_stay_text(evaluate, tmp_path):
    assert evaluate("--report", tmp_path / "report.html", "--min-caught", 0.9).code == 1
    page = Page(tmp_path / "report.html")
    assert page.tags.count("svg") == 2
    assert not {"script", "img", "i", "link"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert page.marked == [f"{DENIED} {MARKUP}", MARKUP]
    assert all(text in page.text for text in ("75.0%", "under the floor of 90%", "<i>health", f"{MEDICAL_RULE} <b>"))


@pytest.mark.parametrize("examples", [{"block": []}, {"allow": []}, {"allow": [HARMLESS], "block": []}])
def test_a_report_needs_only_one_label(evaluate, tmp_path, examples):
    assert evaluate("--report", tmp_path / "report.html", **examples).code == 0
    assert Page(tmp_path / "report.html").tags.count("svg") == 1


def test_allow_rules_and_guardrails_are_evaluated_too(evaluate, tmp_path):
    ran = evaluate(plugin=plugin_of(allow=["Baking bread"]), allow=[HARMLESS], block=[DENIED])
    assert re.search(r"no allow match +1 +0 +0", ran.out)
    with FakeBedrock() as bedrock:
        ran = evaluate(
            "--report", tmp_path / "report.html", plugin=bedrock.plugin(), allow=["Hi"], block=[BAD_WORD, "Yo"]
        )
    assert "50.0%  (1 of 2" in ran.out
    assert "50.0%" in Page(tmp_path / "report.html").text


def test_the_report_never_replaces_an_input(evaluate, tmp_path):
    assert evaluate("--report", tmp_path / "examples.jsonl").code == 2
