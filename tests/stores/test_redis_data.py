"""What is kept in Redis, how it is searched, and what happens when it is lost."""

import asyncio
import re
import struct

import numpy as np
import pytest

from semguard.errors import SemguardError
from semguard.stores.redis import rules as redis_rules
from tests.stores.helpers import assert_exact, assert_heals, eventually, opened, refusal, vectors
from tests.stores.relays import RedisRelay
from tests.support.stores import redis_server, valkey_server

INDEX = "{semguard}:v1:256"
RULES = vectors(20)


def rule_keys(server):
    return sorted(server.command("KEYS", "*:rule:*"), key=lambda key: int(key.rpartition(b":")[2]))


def create_foreign_index(server, name):
    server.command("FT.CREATE", name, "PREFIX", 1, f"{name}:", "SCHEMA", "kind", "TAG")


def writes(relay):
    return [command for command in relay.commands if command[0] in (b"HSET", b"FT.CREATE", b"FT.DROPINDEX")]


async def test_reads_what_version_1_stored(redis):
    name, padding = "8766794d41c89895dc1f06655071da8f", bytes(4 * 254)
    redis.command(
        *f"FT.CREATE {INDEX} ON HASH PREFIX 1 {INDEX}:rule: SCHEMA set TAG".split(),
        *["vector", "VECTOR", "FLAT", 6, "TYPE", "FLOAT32", "DIM", 256, "DISTANCE_METRIC", "COSINE"],
    )
    redis.command("HSET", f"{INDEX}:rule:{name}:0", "set", name, "vector", struct.pack("<2f", 1, 0) + padding)
    redis.command("HSET", f"{INDEX}:rule:{name}:1", "set", name, "vector", struct.pack("<2f", 0.6, 0.8) + padding)
    redis.command("SET", f"{INDEX}:stamp:{name}", "0123456789abcdef")
    redis.command("SET", f"{INDEX}:lease", 1)
    rules = np.array([[1, 0], [0.6, 0.8]], dtype="f4")
    async with RedisRelay(redis.port) as relay, opened(relay.vectordb) as store:
        await assert_exact(await store.index("sample", rules), rules)
    assert writes(relay) == []
    assert redis.command("DBSIZE") == 4


async def test_unchanged_rules_are_not_written_again_and_another_model_has_its_own_keys(redis):
    async with opened(redis.vectordb) as store:
        await store.index("model", RULES)
    async with RedisRelay(redis.port) as relay, opened(relay.vectordb) as store:
        await assert_exact(await store.index("model", RULES), RULES)
        assert writes(relay) == []
        await store.index("another", RULES)
    assert len(rule_keys(redis)) == 2 * len(RULES)


@pytest.mark.parametrize("floor", [0.5, -0.1])
async def test_the_passages_of_a_text_cost_one_round_trip(redis, floor):
    rules = vectors(100)
    async with RedisRelay(redis.port) as relay, opened(relay.vectordb) as store:
        index = await store.index("model", rules)
        costs = []
        for seed in range(10):
            trips = relay.trips
            await assert_exact(index, rules, vectors(12, seed=seed), floor)
            costs.append(relay.trips - trips)
    # The first ones ran beside the sweep.
    assert costs[5:] == [1] * 5


LOSSES = {
    "flush": lambda server: server.flush(),
    "one rule evicted": lambda server: server.command("DEL", rule_keys(server)[3]),
    "one rule expired": lambda server: server.command("PEXPIREAT", rule_keys(server)[3], 1),
    "one rule damaged": lambda server: server.command("HSET", rule_keys(server)[3], "set", "other"),
    "stamp evicted": lambda server: server.command("DEL", *server.command("KEYS", "*:stamp:*")),
    "index dropped": lambda server: server.command("FT.DROPINDEX", INDEX),
    "index and keys dropped": lambda server: server.command("FT.DROPINDEX", INDEX, "DD"),
    "restart": lambda server: (server.stop(), server.start()),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("start", [redis_server, valkey_server])
async def test_a_loss_is_healed_within_the_next_search(start, loss, caplog, monkeypatch):
    monkeypatch.setattr(redis_rules, "INDEXING_WAIT_SECONDS", 0.2 if loss == "one rule damaged" else 5)
    with start(private=True) as server:
        async with opened(server.vectordb) as store:
            index = await store.index("model", RULES)
            LOSSES[loss](server)
            await assert_exact(index, RULES, RULES)
    assert "had lost rules" in caplog.text


@pytest.mark.parametrize(
    "events",
    [(None, "lost", None), (None, "lost", "written by another replica"), ("lost", None, "indexed late")],
    ids=str,
)
async def test_a_rule_that_is_absent_only_in_mid_search_is_not_missed(redis, events):
    """The events come before the first count, before the search, and before the second count."""
    async with RedisRelay(redis.port) as relay, opened(relay.vectordb) as store:
        index = await store.index("model", RULES)
        write = relay.commands[relay.commands.index([b"MULTI"]) : relay.commands.index([b"EXEC"]) + 1]
        *rules, (_, stamp, *_), end = write
        commands = {
            "lost": [("DEL", rule_keys(redis)[0])],
            "written by another replica": [*rules, ("SET", stamp, "theirs"), end],
            "indexed late": [*rules, end],
        }
        pending = list(events)

        def between_commands(command, session):
            if command[0] == b"FT.SEARCH" and pending:
                for each in commands.get(pending.pop(0), []):
                    redis.command(*each)

        relay.intercept = between_commands
        await assert_exact(index, RULES, RULES[:1])
    assert pending == []


async def test_searches_stay_exact_while_rules_are_evicted_under_several_replicas(redis):
    searches = []

    async def search_on(store):
        index = await store.index("model", RULES)
        while True:
            await assert_heals(index, RULES)
            searches.append(store)

    async with opened(redis.vectordb) as first, opened(redis.vectordb) as second, asyncio.TaskGroup() as group:
        tasks = [group.create_task(search_on(store)) for store in (first, second) * 2]
        await eventually(lambda: len(set(searches)) == 2)
        keys = rule_keys(redis)
        for key in keys * 3:
            redis.command("DEL", key)
            await asyncio.sleep(0.003)
        done = len(searches)
        await eventually(lambda: len(searches) > done + 10)
        for task in tasks:
            task.cancel()


@pytest.mark.parametrize("reply", [b"*1\r\n:0\r\n", b"+Request timed out\r\n", b"$-1\r\n", b"*3\r\n:1\r\n+k\r\n*0\r\n"])
async def test_a_short_answer_is_an_error_and_not_a_miss(redis, reply):
    async with RedisRelay(redis.port) as relay, opened(relay.vectordb) as store:
        index = await store.index("model", RULES[:1])
        relay.intercept = lambda command, session: reply if b"RETURN" in command else None
        with pytest.raises(SemguardError, match="fewer rules"):
            await index.similarities(RULES, 0.3)


async def test_a_full_server_fails_closed_and_heals_when_there_is_room():
    with redis_server(private=True) as server:
        async with opened(server.vectordb) as store:
            index = await store.index("model", RULES)
            server.command("DEL", rule_keys(server)[0])
            server.command("CONFIG", "SET", "maxmemory", 1)
            with pytest.raises(SemguardError, match="maxmemory"):
                await index.similarities(RULES, 0.3)
            server.command("CONFIG", "SET", "maxmemory", 0)
            await assert_heals(index, RULES)


async def test_any_number_of_models_and_policies_stays_under_ten_indexes(redis):
    async with opened(redis.vectordb) as store:
        for dimensions in [2, 64, 128, 256, 300, 384, 512, 768, 1024, 1536, 3072, 4096, 5000, 9000, 32768]:
            for policy in range(2):
                rules = vectors(2, dimensions, seed=policy)
                await assert_exact(await store.index(f"model-{dimensions}", rules), rules)
        assert len(redis.command("FT._LIST")) == 8
    assert "at most 32768 dimensions" in await refusal(redis.vectordb, vectors(1, 32769))


@pytest.mark.parametrize(
    "error",
    [
        b"-LIMIT Number of indexes (11) exceeds the limit (10)\r\n",
        b"-ERR Maximum number of indexes reached (10). Cannot create additional indexes.\r\n",
    ],
)
async def test_the_index_cap_is_explained(redis, error):
    async with RedisRelay(redis.port, lambda command, _: error if command[0] == b"FT.CREATE" else None) as relay:
        assert re.search("no room for the search index .* allow 10.*FT.DROPINDEX", await refusal(relay.vectordb))


async def test_what_nobody_uses_goes_away_and_the_rest_stays(redis, short_leases):
    create_foreign_index(redis, "theirs")
    create_foreign_index(redis, "{semguard}:v2:256")
    async with RedisRelay(redis.port) as relay, opened(relay.vectordb) as store:
        await store.index("model", RULES)
        kept = set(redis.command("KEYS", "*"))
        for rules in (vectors(5), vectors(5, 1024)):
            await (await store.index("model", rules)).close()
        written = len(writes(relay))
        await eventually(lambda: set(redis.command("KEYS", "*")) == kept and len(redis.command("FT._LIST")) == 3)
    assert set(redis.command("FT._LIST")) == {b"theirs", b"{semguard}:v2:256", INDEX.encode()}
    assert writes(relay)[written:] == [[b"FT.DROPINDEX", b"{semguard}:v1:1024"]]


INDEX_NAME = r"\{semguard\}:v1:\d+"
KNN = r"\(@set:\{[0-9a-f]{32}\}\)=>\[KNN \d+ @vector \$query AS distance\]"
VALKEY_SEARCH_SUBSET = [
    rf"FT\.CREATE ({INDEX_NAME}) ON HASH PREFIX 1 \1:rule: SCHEMA set TAG "
    r"vector VECTOR FLAT 6 TYPE FLOAT32 DIM \d+ DISTANCE_METRIC COSINE",
    rf"FT\.SEARCH {INDEX_NAME} {KNN} (RETURN 1 distance )?LIMIT 0 \d+ PARAMS 2 query BLOB TIMEOUT 10000 DIALECT 2",
    rf"FT\.DROPINDEX {INDEX_NAME}",
    r"FT\._LIST|PING|INFO server|MULTI|EXEC",
    r"(GET|SET|HSET|EXISTS|PEXPIRE|PTTL) \{semguard\}:v1:.*",
]


def is_in_subset(command):
    line = " ".join("BLOB" if len(word) >= 1024 else word.decode() for word in command)
    return any(re.fullmatch(pattern, line) for pattern in VALKEY_SEARCH_SUBSET)


async def test_valkey_is_detected_and_gets_only_what_valkey_search_accepts():
    with valkey_server(private=True) as server:
        create_foreign_index(server, "{semguard}:v1:512")
        async with RedisRelay(server.port) as relay, opened(relay.vectordb) as store:
            index = await store.index("model", RULES)
            server.flush()
            await assert_exact(index, RULES, floor=-0.2)
    assert {b"FT.CREATE", b"FT.SEARCH", b"FT.DROPINDEX", b"HSET"} <= {command[0] for command in relay.commands}
    assert [command for command in relay.commands if not is_in_subset(command)] == []


async def test_a_server_that_calls_itself_redis_may_take_only_that_subset(redis):
    def strict(command, session):
        return None if is_in_subset(command) else b"-ERR Invalid filter format. Missing `=>`\r\n"

    async with RedisRelay(redis.port, strict) as relay, opened(relay.vectordb) as store:
        index = await store.index("model", RULES)
        redis.command("DEL", rule_keys(redis)[0])
        await assert_exact(index, RULES)


@pytest.mark.parametrize("info", [b"redis_version:7.1", b"redis_version:7.2.4\r\nvalkey_version:8.2", b"\xff"])
async def test_any_form_of_version_is_accepted(redis, info):
    reply = b"$%d\r\n%s\r\n" % (len(info), info)
    async with (
        RedisRelay(redis.port, lambda command, _: reply if command[0] == b"INFO" else None) as relay,
        opened(relay.vectordb) as store,
    ):
        await assert_exact(await store.index("model", RULES), RULES)
