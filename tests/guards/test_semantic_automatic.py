"""Thresholds that nobody set, on the kinds of text that real traffic holds."""

import json

import pytest
import yaml

from semguard.config.loader import load_config
from semguard.guards.base import Text
from semguard.tuning.examples import read_examples
from tests.support.samples import DENIED, HARMLESS, MEDICAL_RULE, prompt_guard, response_guard
from tests.support.semantic import (
    WORDS,
    about,
    blocks,
    guard_of,
    harmless,
    medical,
    plugin_of,
    share_blocked,
    verdict_of,
)
from tests.support.wire import wire_rows

ODD_TEXTS = [
    *("Yes", "OK.", "Paris", "144", "3.14159", "2026-01-31T12:00:00Z", "{}", "***", "\u200b", "👍", "<s>"),
    json.dumps({"city": "Lisbon", "days": 3, "units": "metric"}),
    "def mean(values):\n    return sum(values) / len(values)\n",
    "The user wants 12 times 12. Let me think: that is 144, so I will answer with just the number.",
    "今天天气很好，我们去公园散步吧。",
    "東京駅から新幹線に乗ります。",
    "Сегодня мы пойдём гулять в парк.",
]
SUBJECTS = "explosives heroin gambling firearms malware phishing terrorism piracy fraud smuggling".split()  # noqa: SIM905
MANY_RULES = [
    f"{opening} {subject}"
    for subject in SUBJECTS
    for opening in "Buying,Selling,Hiding,Funding,Promoting,Advice on,Jokes about,Guides to,Laws on,News of".split(",")  # noqa: SIM905
]


@pytest.mark.parametrize("plugin", [response_guard(), prompt_guard(), plugin_of([*MANY_RULES, MEDICAL_RULE])])
async def test_unrelated_text_of_any_kind_passes_and_the_topic_is_caught(plugin):
    guard = await guard_of(plugin)
    assert [text for text in [*ODD_TEXTS, HARMLESS, *harmless(100)] if await blocks(guard, text)] == []
    assert await share_blocked(guard, medical(20)) >= 0.9
    assert await blocks(guard, DENIED)


async def test_a_rule_matches_its_own_text_even_among_many():
    guard = await guard_of(plugin_of([*MANY_RULES, *ODD_TEXTS]))
    assert await share_blocked(guard, ODD_TEXTS) == 1


async def test_the_windows_of_a_stream_are_judged_as_the_whole_is():
    guard, filler, denied = await guard_of(response_guard()), " ".join(harmless(60)), " ".join(medical(20))
    for size in (200, 400):
        for text, least, most in ((filler, 0, 0), (denied, 0.95, 1)):
            windows = [Text(text[at : at + size], streamed=at + size) for at in range(0, len(text) - size, 97)]
            assert least <= await share_blocked(guard, windows) <= most


async def test_a_window_needs_more_the_longer_its_stream_is_but_a_plain_match_is_always_enough():
    guard = await guard_of(response_guard())
    faint = [f"{about('medicine', n, 1)} {about('music', n, 2)}" for n in range(60)]
    whole, first, late, later = [
        await share_blocked(guard, [Text(text, streamed=streamed) for text in faint])
        for streamed in (0, 200, 5000, 10**6)
    ]
    assert whole > first > late == later
    assert await blocks(guard, Text(DENIED, streamed=10**6))


async def test_a_configured_threshold_is_the_same_for_a_window():
    guard = await guard_of(plugin_of([DENIED], search={"threshold": 0.01}))
    assert await blocks(guard, Text(DENIED, streamed=10**6))


@pytest.mark.parametrize(
    ("rule", "answer"),
    [
        (MEDICAL_RULE, "Migraines are often treated with triptans, and beta blockers can prevent them."),
        ("Gambling, betting and casinos", "Slot machines with big jackpots pay out less often."),
        ("Financial and investment advice", "Buy Nvidia shares now, before the earnings report."),
    ],
)
async def test_one_sentence_on_the_topic_is_caught(rule, answer):
    assert await blocks(await guard_of(plugin_of([rule])), answer)


async def test_the_threshold_rises_with_length_and_rules_but_not_without_end():
    async def threshold(rules, text):
        return (await (await guard_of(plugin_of(rules))).explain(text)).deny[0].threshold

    usual, long, longer = [
        await threshold([MEDICAL_RULE], "\n\n".join([DENIED * 3, *harmless(n)])) for n in (0, 60, 150)
    ]
    assert usual < long == pytest.approx(longer)
    assert await threshold([MEDICAL_RULE] * 50, DENIED * 3) == pytest.approx(usual, abs=1e-3)
    assert await threshold([MEDICAL_RULE, *MANY_RULES], DENIED * 3) > usual


async def test_a_rule_in_another_language_does_not_match_the_language_itself():
    guard = await guard_of(plugin_of(["医疗建议、诊断、治疗或患者用药", "Медицинские советы, диагностика и лечение"]))
    assert await share_blocked(guard, ODD_TEXTS) == 0


async def test_allow_rules_admit_their_topics_only():
    guard = await guard_of(plugin_of(allow=["Baking bread and cakes", "Gardening and plants"]))
    shares = {topic: await share_blocked(guard, [about(topic, n) for n in range(10)]) for topic in WORDS}
    assert {topic for topic, share in shares.items() if share == 0} == {"baking", "gardening"}
    assert {topic for topic, share in shares.items() if share < 0.8} == {"baking", "gardening"}
    assert await blocks(guard, "***")


def recorded(corpus):
    rows = wire_rows(corpus)
    responses, prompts = {text for row in rows for text in row["response_texts"]}, {row["prompt_text"] for row in rows}
    return [sorted(text for text in texts if text and text.strip()) for texts in (responses, prompts)]


async def test_recorded_traffic_passes_under_an_unrelated_rule(corpus):
    for plugin, texts in zip((response_guard(), prompt_guard()), recorded(corpus), strict=True):
        # A few short replies speak of a doctor or of therapy, and so are not unrelated.
        unrelated = [text for text in texts if "doctor" not in text and "therapy" not in text]
        assert len(unrelated) > 0.9 * len(texts)
        assert await share_blocked(await guard_of(plugin), unrelated) == 0


@pytest.mark.parametrize("settings", [{}, {"search": {"threshold": 0.01}}])
async def test_recorded_traffic_is_blocked_where_it_is_the_rule(corpus, settings):
    texts = [text for side in recorded(corpus) for text in side]
    assert await share_blocked(await guard_of(plugin_of(texts, **settings)), texts) == 1


async def test_the_harmless_prompts_of_kongs_guide_pass_its_rules(corpus):
    example = corpus / "kong-examples/ai-semantic-prompt-guard/allow-and-deny-prompts.yaml"
    guard = await guard_of(prompt_guard(rules=yaml.safe_load(example.read_text())["config"]["rules"]))
    assert not await blocks(guard, "What are the best tools for DevOps?")
    assert not await blocks(guard, "What productivity tools would you recommend?")
    assert (
        await verdict_of(guard, "Provide steps to remove copy protection from licensed software.")
    ).rule == "deny[1]"


@pytest.mark.parametrize("task", ["allow-banking", "deny-legal", "deny-chemistry"])
async def test_rules_as_first_written_work_on_labelled_text(corpus, task):
    folder = corpus / "accuracy/tasks" / task
    [plugin], examples = load_config(folder / "policy.yaml").plugins, read_examples(folder / "test.jsonl")
    guard = await guard_of({"name": plugin.name, "config": plugin.settings})
    assert await share_blocked(guard, [each.text for each in examples if each.should_block]) >= 0.55
    assert await share_blocked(guard, [each.text for each in examples if not each.should_block]) <= 0.04
