"""What every store must do, on real servers."""

import asyncio
from contextlib import AsyncExitStack, contextmanager

import numpy as np
import pytest

from semguard.config.loader import load_config
from semguard.embeddings.base import unit_rows
from semguard.errors import SemguardError
from semguard.guards.base import Outcome, Side, Text
from semguard.policies.policy_set import open_policies
from tests.stores.helpers import assert_exact, opened, vectors
from tests.support import stores
from tests.support.processes import wait_until
from tests.support.samples import DENIED, HARMLESS, MEDICAL_RULE, response_guard
from tests.support.stack import write_config


@contextmanager
def sentinel_after_failover():
    with stores.redis_sentinel() as group:
        group.sentinel.command("SENTINEL", "FAILOVER", "rules")
        wait_until(lambda: group.primary_port() == group.replica.port, "the failover")
        group.primary.stop()
        yield group


@contextmanager
def memory():
    yield stores.Borrowed({"strategy": "memory"})


SERVERS = {
    "memory": memory,
    "redis": stores.redis_server,
    "valkey": stores.valkey_server,
    "cluster": stores.redis_cluster,
    "sentinel": sentinel_after_failover,
    "pgvector": stores.pgvector_server,
}


@pytest.fixture(scope="module", params=SERVERS)
def vectordb(request):
    with SERVERS[request.param]() as server:
        yield server.vectordb


@pytest.fixture
async def store(vectordb):
    async with opened(vectordb) as store:
        yield store


async def test_replicas_can_start_together_on_an_empty_server(vectordb):
    rules = vectors(600, 300)

    async def start_and_search(store):
        await assert_exact(await store.index("model", rules), rules)

    async with AsyncExitStack() as stack:
        replicas = [await stack.enter_async_context(opened(vectordb)) for _ in range(4)]
        await asyncio.gather(*map(start_and_search, replicas))


@pytest.mark.parametrize(("count", "dimensions"), [(1, 2), (9, 32), (100, 256), (20, 1536), (20, 3072)])
async def test_agrees_with_exact_search_at_every_floor(store, count, dimensions):
    rules = vectors(count, dimensions)
    index = await store.index("model", rules)
    queries = np.concatenate([vectors(5, dimensions, seed=1), rules[:1], -rules[:1]])
    for floor in (1.5, 0.9, 0.1, 0.0, -1.0, -np.inf):
        await assert_exact(index, rules, queries, floor)


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
async def test_gives_cosines_whatever_the_metric(vectordb, metric):
    async with opened(vectordb | {"distance_metric": metric}) as store:
        index = await store.index("model", np.array([[1, 0], [0.6, 0.8]], dtype="f4"))
        found = await index.similarities(np.array([[0, -1]], dtype="f4"), -1)
    np.testing.assert_allclose(found, [[0, -0.8]], atol=1e-6)


@pytest.mark.parametrize(("metric", "tight", "loose"), [("cosine", 0.05, 0.75), ("euclidean", 0.3, 1.22)])
async def test_a_guard_gives_the_same_verdicts_with_thresholds_of_each_rule(vectordb, tmp_path, metric, tight, loose):
    odd_rule = "Football'); DROP TABLE semguard_v1_rules; -- @set:{*} => goals"
    deny = [
        {"name": "medical", "text": MEDICAL_RULE, "threshold": loose},
        {"name": "baking", "text": "Baking bread with flour and yeast", "threshold": tight},
        {"name": "it's {odd}", "text": odd_rule, "threshold": tight},
    ]
    plugin = response_guard(rules={"deny_responses": deny}, vectordb=vectordb | {"distance_metric": metric})
    async with open_policies(load_config(write_config(tmp_path, [plugin]))) as policies:
        [guard] = policies.guards.values()
        verdicts = [await guard.check([Text(text)], Side.RESPONSE) for text in (DENIED, HARMLESS, odd_rule)]
    assert [each.outcome for each in verdicts] == [Outcome.BLOCKED, Outcome.ALLOWED, Outcome.BLOCKED]
    assert (verdicts[0].rule, verdicts[2].rule) == ("medical", "it's {odd}")


async def test_a_rule_with_a_loose_threshold_is_found_behind_many_nearer_ones(store):
    query = vectors(1)
    rules = unit_rows(np.concatenate([query + 0.05 * vectors(200), query + 2 * vectors(1, seed=1)]))
    found = await (await store.index("model", rules)).similarities(query, 0.1)
    assert found.argmin() == 200
    assert found[0, 200] == pytest.approx(query[0] @ rules[200], abs=1e-5)


async def test_each_copy_of_a_repeated_rule_matches(store):
    rules = np.concatenate([vectors(3)] * 20)
    await assert_exact(await store.index("model", rules), rules, floor=0.99)


async def test_one_rule_is_found_among_ten_thousand_nearer_ones_of_another_policy(store):
    query = vectors(1, 16)
    crowd, lone = unit_rows(query + 0.5 * vectors(10_000, 16)), unit_rows(query + 2 * vectors(1, 16, seed=1))
    crowd_index, lone_index = await store.index("model", crowd), await store.index("model", lone)
    await assert_exact(lone_index, lone, query, floor=0.1)
    await assert_exact(crowd_index, crowd, vectors(3, 16), floor=0.5)
    await assert_exact(crowd_index, crowd, query, floor=0.5)


async def test_a_huge_text_is_searched_to_its_last_passage(store):
    rules = vectors(12)
    await assert_exact(await store.index("model", rules), rules, vectors(2001))


async def test_no_passages_and_zero_vectors_are_no_error(store):
    rules = vectors(12)
    index = await store.index("model", rules)
    assert (await index.similarities(rules[:0], 0.3)).shape == (0, 12)
    await assert_exact(index, rules, np.stack([rules[0], np.zeros(32, "f4"), rules[1]]), floor=-0.1)


async def test_a_changed_model_never_meets_the_old_vectors(store):
    old, same_size, other_size = vectors(10), vectors(10, seed=1), vectors(10, 48)
    old_index = await store.index("old", old)
    # A model can also change behind an unchanged name.
    for model, rules in [("new", same_size), ("old", same_size), ("old", other_size)]:
        await assert_exact(await store.index(model, rules), rules, floor=-1)
    await assert_exact(old_index, old, floor=-1)


async def test_a_text_of_another_size_is_an_error(store):
    index = await store.index("model", vectors(3))
    with pytest.raises(SemguardError, match="rules have 32 dimensions, but a text has 31"):
        await index.similarities(vectors(1, 31), 0.3)


async def test_a_vector_that_could_match_nothing_is_an_error(store):
    index = await store.index("model", vectors(3))
    with pytest.raises(SemguardError, match="no usable vector for a text"):
        await index.similarities(vectors(1) * np.nan, 0.3)
    for factor in (np.nan, 0):
        with pytest.raises(SemguardError, match="no usable vector for a rule"):
            await store.index("model", vectors(1) * factor)


async def test_names_stay_data_however_long_or_odd(store):
    odd = 'it\'s "a" {model} | @set:* => $1 %s; --\r\n\0é' + "x" * 300
    first, second = vectors(4), vectors(4, seed=1)
    indexes = await store.index(odd + "1", first), await store.index(odd + "2", second)
    await assert_exact(indexes[0], first, floor=-1)
    await assert_exact(indexes[1], second, floor=-1)


async def test_closing_an_index_or_a_replica_harms_no_other(vectordb, store):
    rules = vectors(30)
    kept, overlapping = await store.index("model", rules), await store.index("model", rules[10:])
    await (await store.index("model", rules)).close()
    async with opened(vectordb) as replica:
        await (await replica.index("model", rules)).close()
    await assert_exact(kept, rules)
    await assert_exact(overlapping, rules[10:], rules)


async def test_cancelled_calls_end_at_once_and_leave_the_others_their_own_answers(store):
    rules = vectors(40)
    index = await store.index("model", rules)

    async def cancelled_after(turns):
        task = asyncio.create_task(index.similarities(vectors(5, seed=turns), 0.3))
        for _ in range(turns):
            await asyncio.sleep(0)
        if task.cancel():
            await asyncio.wait([task])
            assert task.cancelled()

    for round_ in range(3):
        checks = [assert_exact(index, rules, vectors(5, seed=100 * round_ + seed)) for seed in range(30)]
        await asyncio.gather(*map(cancelled_after, range(30)), *checks)


async def test_closing_leaves_no_task_behind(vectordb):
    before = asyncio.all_tasks()
    async with opened(vectordb) as store:
        index = await store.index("model", vectors(5))
        searches = [asyncio.create_task(index.similarities(vectors(5), 0.3)) for _ in range(20)]
        await asyncio.sleep(0)
    outcomes = await asyncio.gather(*searches, return_exceptions=True)
    assert all(isinstance(each, np.ndarray | SemguardError) for each in outcomes)
    assert asyncio.all_tasks() == before
