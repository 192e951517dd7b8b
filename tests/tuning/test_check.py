import json

import pytest

from tests.support.bedrock import BAD_WORD, EMAIL, MESSAGES, FakeBedrock
from tests.support.llm import Reply
from tests.support.providers import FakeProvider
from tests.support.samples import DENIED, HARMLESS, MEDICAL_RULE, prompt_guard, response_guard
from tests.support.semantic import plugin_of
from tests.support.stack import semguard, write_config


@pytest.fixture
def check(cli, tmp_path):
    return lambda plugins, *arguments: cli("check", "--config", write_config(tmp_path, plugins), *arguments)


def test_the_command_reads_standard_input_and_exits_with_the_verdict(tmp_path):
    done = semguard("check", "--config", write_config(tmp_path, [response_guard()]), "-", input=DENIED)
    assert (done.returncode, done.stderr) == (1, "")
    assert done.stdout.startswith("blocked: it matches the deny rule deny[0]\n")


def test_a_block_is_explained_by_the_nearest_rules_and_the_passage(check):
    ran = check([plugin_of(["Football", MEDICAL_RULE], mode="shadow")], f"{HARMLESS}\n\n\x1b[2J{DENIED}")
    header, first, second = (line.split() for line in ran.out.splitlines()[2:5])
    assert (ran.code, header[:5]) == (1, ["rule", "kind", "score", "needs", "margin"])
    assert (first[0], first[4][0], second[0], second[4][0]) == ("deny[1]", "+", "deny[0]", "-")
    assert float(first[2]) - float(first[3]) == pytest.approx(float(first[4]), abs=0.002)
    assert [text in ran.out for text in (DENIED, "shadow mode", HARMLESS, "\x1b")] == [True, True, False, False]


def test_a_configured_threshold_is_shown_with_the_distance(check):
    ran = check([response_guard(search={"threshold": 0.3})], MEDICAL_RULE)
    assert ran.out.splitlines()[3].split()[2:6] == ["1.000", "0.700", "+0.300", "0.000"]


def test_as_defaults_to_the_guard_in_the_file_or_to_response(check):
    both = [prompt_guard(), plugin_of(["Baking bread"])]
    assert [check([prompt_guard()], text).code for text in (DENIED, HARMLESS, " ")] == [1, 0, 0]
    assert [check(both, *flags, DENIED).code for flags in ((), ("--as", "prompt"), ("--as", "response"))] == [0, 1, 0]


def test_every_policy_of_the_side_judges_unless_one_is_named(check):
    plugins = [plugin_of(["Baking bread"]) | {"instance_name": "bread"}, response_guard() | {"instance_name": "health"}]
    assert [check(plugins, *flags, DENIED).code for flags in ((), ("--policy", "bread"))] == [1, 0]
    assert "it has: bread, health" in check(plugins, "--policy", "other", DENIED).err


@pytest.mark.parametrize("arguments", [(), ("--jsonl", "rows", "text"), ("--jsonl", "absent"), ("--as", "prompt", "a")])
def test_misuse_exits_with_2(check, arguments):
    ran = check([response_guard()], *arguments)
    assert (ran.code, ran.out, ran.err[:6]) == (2, "", "error:")


def test_rows_come_back_in_order_with_their_ids(check, tmp_path):
    rows = [{"id": "b", "text": DENIED}, {"id": 7, "text": HARMLESS}, {"id": None, "text": ""}, {"text": "\ud83d"}]
    (tmp_path / "rows").write_text("\n".join(map(json.dumps, rows)))
    ran = check([response_guard()], "--jsonl", tmp_path / "rows")
    found = [json.loads(line) for line in ran.out.splitlines()]
    assert ran.code == 0
    assert [(row["id"], row["verdict"]) for row in found] == [
        ("b", "block"),
        (7, "allow"),
        (None, "allow"),
        (4, "allow"),
    ]
    assert (found[0]["rule"], found[0]["passage"], found[0]["margin"] > 0 > found[1]["margin"]) == (
        "deny[0]",
        DENIED,
        True,
    )


def test_a_text_that_could_not_be_judged_is_an_error_and_not_a_verdict(check):
    with FakeProvider() as provider:
        provider.fault = lambda request, healthy: Reply(b"{}", status=400) if b"loaf" in request.body else healthy
        ran = check([response_guard(embeddings=provider.embeddings(), stop_on_error=False)], HARMLESS)
    assert (ran.code, ran.out) == (2, "")
    assert "could not judge the text" in ran.err


def test_a_bedrock_guardrail_is_asked_too(check):
    with FakeBedrock() as bedrock:
        plugins = [bedrock.plugin(allow_masking=True)]
        allowed, blocked, masked = (check(plugins, text) for text in (HARMLESS, BAD_WORD, f"Write to {EMAIL}"))
    assert (allowed.code, blocked.code, masked.code) == (0, 1, 0)
    assert MESSAGES["INPUT"] in blocked.out
    assert "Write to {EMAIL}" in masked.out
