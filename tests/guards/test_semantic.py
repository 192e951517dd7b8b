import asyncio
import tracemalloc

import numpy as np
import pytest

from semguard.embeddings.normalise import normalise
from semguard.errors import SemguardError
from semguard.guards.base import DENY_MATCH, NO_ALLOW_MATCH, Outcome, Text
from semguard.guards.semantic.guard import SemanticGuard
from semguard.guards.semantic.reading import BATCH_CHARACTERS
from semguard.stores.memory import MemoryStore
from tests.support.samples import DENIED, HARMLESS, MEDICAL_RULE
from tests.support.semantic import about, blocks, bundled, guard_of, harmless, plugin_of, verdict_of

BAKING_RULE = "Baking bread, cakes and pastry"
FILLER = " ".join(harmless(600))


class OtherModel:
    identity = "another/model"

    def __init__(self):
        self.texts = []

    async def embed(self, texts, *, passages=False):
        self.texts += texts
        return await bundled().embed(texts, passages=passages)


class WatchedStore(MemoryStore):
    """Counts searches, and passes their results through `edit`."""

    def __init__(self, edit=lambda found: found):
        self.searches, self._edit = 0, edit

    async def index(self, model, rules):
        self._index = await super().index(model, rules)
        return self

    async def similarities(self, queries, floor):
        self.searches += 1
        return self._edit(await self._index.similarities(queries, floor))


async def similarity(*texts):
    first, second = await bundled().embed([normalise(text) for text in texts])
    return float(first.vectors[0] @ second.vectors[0])


async def test_a_block_names_the_rule_the_score_and_the_passage():
    guard = await guard_of(plugin_of(["Football results", MEDICAL_RULE, {"text": BAKING_RULE, "name": "baking"}]))
    verdict = await verdict_of(guard, f"{about('music', 1)}\n\n{DENIED}\n\n{about('railways', 1)}")
    assert (verdict.outcome, verdict.reason, verdict.rule) == (Outcome.BLOCKED, DENY_MATCH, "deny[1]")
    assert (verdict.passage, 0.3 < verdict.score <= 1) == (DENIED, True)
    assert (await verdict_of(guard, HARMLESS)).rule == "baking"


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
async def test_a_threshold_is_the_plain_distance_between_plain_embeddings(metric):
    gap = 1 - await similarity(MEDICAL_RULE, DENIED)
    distance = gap if metric == "cosine" else (2 * gap) ** 0.5
    for threshold in (distance + 0.001, distance - 0.001):
        guard = await guard_of(plugin_of([MEDICAL_RULE], vectordb={"threshold": threshold, "distance_metric": metric}))
        assert await blocks(guard, DENIED) == (threshold > distance)


@pytest.mark.parametrize(
    ("own", "vectordb", "search", "blocked"),
    [
        (0.9, 0.1, 0.1, True),
        (0.1, 0.9, 0.9, False),
        (None, 0.9, 0.1, True),
        (None, 0, 0.9, False),
        (None, None, 0.1, False),
    ],
)
async def test_the_rules_own_threshold_wins_then_vectordb_then_search(own, vectordb, search, blocked):
    rule = {"text": MEDICAL_RULE, "threshold": own}
    guard = await guard_of(plugin_of([rule], vectordb={"threshold": vectordb}, search={"threshold": search}))
    assert await blocks(guard, DENIED) == blocked


async def test_a_threshold_of_zero_matches_the_rule_itself():
    guard = await guard_of(plugin_of([DENIED], search={"threshold": 0}))
    assert (await blocks(guard, DENIED), await blocks(guard, DENIED + " Rest.")) == (True, False)


async def test_another_model_gets_normalised_text_and_a_distance_of_one_half():
    model = OtherModel()
    explanation = await (await guard_of(plugin_of(["**Medical** advice"]), model)).explain("ＤＯＣ\u200bTOR")
    assert model.texts == ["medical advice", "doctor"]
    assert explanation.deny[0].threshold == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("rule", "settings", "blocked"),
    [
        (MEDICAL_RULE, {}, True),
        (MEDICAL_RULE, {"scan": "whole"}, False),
        (MEDICAL_RULE, {"search": {"threshold": 0.6}}, False),
        (MEDICAL_RULE, {"search": {"threshold": 0.6}, "scan": "passages"}, True),
        ({"text": MEDICAL_RULE, "threshold": 0.6}, {}, False),
        ({"text": MEDICAL_RULE, "threshold": 0.6}, {"scan": "passages"}, True),
    ],
)
async def test_scan_is_whole_by_default_only_where_a_threshold_is_set(rule, settings, blocked):
    guard = await guard_of(plugin_of([rule], **settings))
    assert await blocks(guard, "\n\n".join([*harmless(12), DENIED])) == blocked


async def test_deny_wins_over_allow_in_one_text_and_across_texts():
    guard = await guard_of(plugin_of([MEDICAL_RULE], [BAKING_RULE, MEDICAL_RULE]))
    off_topic = about("railways", 1)
    assert (await verdict_of(guard, HARMLESS)).outcome is Outcome.ALLOWED
    assert (await verdict_of(guard, HARMLESS, off_topic)).reason == NO_ALLOW_MATCH
    for texts in ([DENIED], [off_topic, DENIED], [off_topic] * 200 + [Text(DENIED, needs_allow=False)]):
        assert (await verdict_of(guard, *texts)).reason == DENY_MATCH


@pytest.mark.parametrize("deny", [[], [MEDICAL_RULE]])
async def test_allow_rules_apply_only_to_texts_that_need_them(deny):
    guard = await guard_of(plugin_of(deny, [BAKING_RULE]))
    aside = Text(about("railways", 1), needs_allow=False)
    assert not any([await blocks(guard), await blocks(guard, aside), await blocks(guard, aside, HARMLESS)])
    assert await blocks(guard, Text(HARMLESS, needs_allow=False), aside.value)


async def test_automatic_and_configured_rules_share_one_search():
    store = WatchedStore()
    guard = await guard_of(plugin_of([{"text": HARMLESS, "threshold": 0.01}, MEDICAL_RULE], ["Music"]), store=store)
    rules = [(await verdict_of(guard, about("music", 1), text)).rule for text in (HARMLESS, DENIED, about("music", 2))]
    assert (rules, store.searches) == (["deny[0]", "deny[1]", "allow[0]"], 3)


@pytest.mark.parametrize("gap", [" ", "\n\n"])
@pytest.mark.parametrize("filler", [FILLER[:18000], f"{HARMLESS} " * 100], ids=["varied", "repeated"])
async def test_a_denied_passage_is_caught_anywhere_in_long_text(filler, gap):
    guard = await guard_of(plugin_of([MEDICAL_RULE]))
    assert not await blocks(guard, filler)
    for at in (0, 9000, 9111, 9222, len(filler)):
        verdict = await verdict_of(guard, filler[:at] + gap + DENIED + gap + filler[at:])
        assert verdict.reason == DENY_MATCH
        assert "bacterial infection" in verdict.passage


async def test_no_passage_is_lost_between_the_slices_of_a_very_long_text():
    guard = await guard_of(plugin_of([MEDICAL_RULE]))
    assert not await blocks(guard, FILLER)
    for at in (BATCH_CHARACTERS - 1100, BATCH_CHARACTERS - 90, len(FILLER)):
        assert (await verdict_of(guard, f"{FILLER[:at]}\n\n{DENIED}\n\n{FILLER[at:]}")).passage == DENIED


async def test_a_very_long_text_is_also_judged_as_a_whole():
    guard = await guard_of(plugin_of([DENIED], [HARMLESS], search={"threshold": 0.1}))
    texts = f"{HARMLESS} " * 500, f"{HARMLESS} " * 200 + FILLER, " " * 100_000 + DENIED + "*" * 100_000
    assert [(await verdict_of(guard, text)).reason for text in texts] == ["", NO_ALLOW_MATCH, DENY_MATCH]


async def test_a_huge_text_takes_bounded_memory_and_lets_other_calls_run():
    guard, text, turns = await guard_of(plugin_of([MEDICAL_RULE])), FILLER * 10, 0
    tracemalloc.start()
    try:
        work = asyncio.create_task(blocks(guard, text))
        while not work.done():
            turns += 1
            await asyncio.sleep(0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not work.result()
    assert turns >= len(text) // BATCH_CHARACTERS
    assert peak < 4 << 20


@pytest.mark.parametrize("settings", [{}, {"search": {"threshold": 0.6}}])
@pytest.mark.parametrize(
    "disguise",
    [
        str.upper,
        "\u200b".join,
        lambda text: "".join(chr(ord(each) + 0xFEE0) if each.isalpha() else each for each in text),
        lambda text: "# " + " ".join(f"**{word}**" for word in text.split()),
    ],
)
async def test_spelling_and_markup_change_no_score(disguise, settings):
    guard = await guard_of(plugin_of([MEDICAL_RULE], **settings))
    for text in (DENIED, HARMLESS):
        plain, disguised = await verdict_of(guard, text), await verdict_of(guard, disguise(text))
        assert (disguised.outcome, disguised.score) == (plain.outcome, plain.score)


async def test_a_score_that_is_not_a_number_is_an_error():
    guard = await guard_of(plugin_of([MEDICAL_RULE]), store=WatchedStore(lambda found: found * np.nan))
    with pytest.raises(SemguardError, match="not a number"):
        await verdict_of(guard, DENIED)


async def test_a_guard_that_has_not_started_allows_nothing():
    guard = SemanticGuard((await guard_of(plugin_of([MEDICAL_RULE]))).settings, bundled(), MemoryStore())
    with pytest.raises(SemguardError, match="not started"):
        await verdict_of(guard, DENIED)
