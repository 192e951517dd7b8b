"""Reaching Redis: passwords, TLS, timeouts, Cluster and Sentinel."""

import asyncio
import re
import subprocess
import sys
from pathlib import Path

import pytest

from semguard.errors import SemguardError
from tests.stores.helpers import assert_exact, assert_heals, changed, eventually, opened, refusal, vectors
from tests.stores.relays import RedisRelay, tls_for
from tests.support.processes import free_port
from tests.support.stores import HOST, redis_cluster, redis_sentinel, redis_server, valkey_server

RULES = vectors(20)


def searches(server):
    found = re.search(rb"cmdstat_FT.SEARCH:calls=(\d+)", server.command("INFO", "commandstats"), re.IGNORECASE)
    return int(found[1]) if found else 0


async def test_the_documented_rights_are_enough(redis, caplog):
    manual = Path(__file__).parents[2].joinpath("docs/stores.md").read_text()
    redis.command(*re.search(r"^ACL SETUSER .*", manual, re.MULTILINE)[0].split())
    redis.command("FT.CREATE", "{semguard}:v1:512", "PREFIX", 1, "{semguard}:v1:512:", "SCHEMA", "set", "TAG")
    async with opened(changed(redis.vectordb, username="semguard", password="PASSWORD")) as store:
        await assert_exact(await store.index("model", RULES), RULES)
    assert redis.command("FT._LIST") == [b"{semguard}:v1:256"]
    assert redis.command("ACL", "LOG") == []
    assert "could not" not in caplog.text


async def test_a_missing_right_is_named(redis):
    redis.command("ACL", "SETUSER", "reader", "on", ">secret", "~*", "+@all", "-hset")
    assert "'hset'" in await refusal(changed(redis.vectordb, username="reader", password="secret"))


async def test_each_wrong_sign_in_is_one_line_without_the_password(redis):
    with redis_server(password="right-secret") as locked:
        messages = [
            await refusal(changed(locked.vectordb, password="wrong-secret")),
            await refusal(changed(locked.vectordb, password=None)),
            await refusal(changed(redis.vectordb, password="needless-secret")),
        ]
    assert messages == [
        f"Redis at {HOST}:{locked.port} refused the user name, password or token",
        f"Redis at {HOST}:{locked.port} needs a password, and the config gives none",
        f"Redis at {HOST}:{redis.port} has no password, but the config gives one",
    ]


async def test_a_server_that_repeats_the_password_is_not_quoted():
    with redis_server("--rename-command", "AUTH", "") as server:
        assert "my-secret" not in await refusal(changed(server.vectordb, password="my-secret"))


@pytest.mark.parametrize(
    ("start", "advice"), [(redis_server, "load RediSearch"), (valkey_server, "load the valkey-search")]
)
async def test_a_missing_module_is_named(start, advice):
    with start(search=False) as server:
        assert advice in await refusal(server.vectordb)


async def test_the_database_is_selected(redis):
    assert "set vectordb.redis.database to 0" in await refusal(changed(redis.vectordb, database=3))
    assert "out of range" in await refusal(changed(redis.vectordb, database=99))


async def test_a_wrong_port_is_one_line(redis):
    assert "Connection refused" in await refusal(changed(redis.vectordb, port=free_port()))
    async with RedisRelay(redis.port, lambda *_: b"HTTP/1.1 400 Bad Request\r\n\r\n") as web_server:
        assert "does not answer as Redis does" in await refusal(web_server.vectordb)


def test_a_missing_extra_is_named_and_memory_needs_none():
    program = """
import sys
sys.modules.update(hiredis=None, psycopg=None)
from semguard.config.vectordb import VectorDbSettings
from semguard.stores.factory import create_store
for strategy in ("memory", "redis", "pgvector"):
    try:
        create_store(VectorDbSettings(strategy=strategy))
    except Exception as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert re.findall(r"needs the '(\w+)' extra", printed) == ["redis", "pgvector"]


async def test_tls_checks_the_authority_and_the_name(redis, tmp_path, monkeypatch):
    context, _, authority = tls_for("rules.test", tmp_path)
    names = []
    context.sni_callback = lambda socket, name, context: names.append(name)
    async with RedisRelay(redis.port, tls=context) as relay:
        secure = changed(relay.vectordb, ssl=True, server_name="rules.test")
        assert "certificate is not trusted" in await refusal(secure)
        async with opened(changed(secure, ssl_verify=False)) as store:
            await assert_exact(await store.index("model", RULES), RULES)
        monkeypatch.setenv("SSL_CERT_FILE", authority)
        async with opened(secure) as store:
            await assert_exact(await store.index("model", RULES), RULES)
        assert set(names) == {"rules.test"}
        assert "mismatch" in await refusal(changed(secure, server_name="other.test"))
        assert "check 'ssl'" in await refusal(relay.vectordb)
    assert "'connect_timeout'" in await refusal(changed(redis.vectordb, ssl=True, connect_timeout=100))


@pytest.mark.parametrize(("setting", "dimensions"), [("read_timeout", 32), ("send_timeout", 32768)])
async def test_a_hanging_server_times_out_and_is_used_again_afterwards(redis, setting, dimensions):
    rules = vectors(2, dimensions)
    timeouts = {"read_timeout": 30_000, "send_timeout": 30_000, setting: 400}
    async with opened(changed(redis.vectordb, **timeouts)) as store:
        index = await store.index("model", rules)
        with redis.hanging(), pytest.raises(SemguardError, match=f"did not answer within '{setting}'"):
            await index.similarities(vectors(64, dimensions), 0.3)
        await assert_heals(index, rules)


async def test_a_deadline_costs_no_connection_and_the_pool_size_holds(redis):
    async with RedisRelay(redis.port) as relay, opened(changed(relay.vectordb, keepalive_pool_size=2)) as store:
        index = await store.index("model", RULES)
        with redis.hanging():
            for _ in range(5):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(index.similarities(vectors(3), 0.3), 0.01)
        await asyncio.gather(*(assert_exact(index, RULES, vectors(3, seed=seed)) for seed in range(20)))
        assert relay.connections == 2


async def test_a_stopped_server_fails_at_once_and_a_dropped_connection_fails_nothing(redis):
    async with opened(redis.vectordb) as store:
        index = await store.index("model", RULES)
        redis.command("CLIENT", "KILL", "TYPE", "normal")
        await assert_exact(index, RULES)
        with redis.stopped(), pytest.raises(SemguardError, match="Connection refused"):
            await index.similarities(RULES, 0.3)
        await assert_heals(index, RULES)


async def test_a_cluster_is_followed_from_any_node_and_through_a_move():
    with redis_cluster(password="secret") as cluster:
        slot = cluster.nodes[0].command("CLUSTER", "KEYSLOT", "{semguard}")
        owner = cluster.nodes[slot // 5462]
        heir, bystander = (node for node in cluster.nodes if node is not owner)
        seeds = [{"ip": HOST, "port": free_port()}, {"ip": "localhost", "port": bystander.port}]
        vectordb = changed(cluster.vectordb, cluster_nodes=seeds)
        assert "'cluster_max_redirections'" in await refusal(changed(vectordb, cluster_max_redirections=0))
        async with opened(vectordb) as store, opened(heir.vectordb) as by_host_alone:
            indexes = [await store.index("model", RULES), await by_host_alone.index("model", RULES)]
            assert [bool(node.command("FT._LIST")) for node in (owner, heir, bystander)] == [True, False, False]
            owner.flush()
            for node in (heir, owner, bystander):
                node.command("CLUSTER", "SETSLOT", slot, "NODE", heir.command("CLUSTER", "MYID"))
            heir.command("CLUSTER", "BUMPEPOCH")
            for index in indexes:
                await assert_heals(index, RULES)
            assert heir.command("DBSIZE") > len(RULES)


async def test_searches_are_exact_or_fail_through_a_sentinel_failover():
    with redis_sentinel() as group:
        sentinels = [{"host": HOST, "port": free_port()}, *group.vectordb["redis"]["sentinel_nodes"]]
        async with opened(changed(group.vectordb, sentinel_nodes=sentinels)) as store:
            index = await store.index("model", RULES)
            group.primary.stop()
            with pytest.raises(SemguardError):
                await index.similarities(RULES, 0.3)
            await eventually(lambda: group.primary_port() == group.replica.port)
            await assert_heals(index, RULES)
            group.replica.flush()
            await assert_exact(index, RULES)


async def test_a_replica_is_searched_only_while_it_has_every_rule():
    with redis_sentinel() as group:
        async with opened(changed(group.vectordb, sentinel_role="slave")) as store:
            index = await store.index("model", RULES)
            await eventually(lambda: group.replica.command("DBSIZE") == len(RULES) + 2)
            on_primary = searches(group.primary)
            await assert_exact(index, RULES)
            assert searches(group.primary) == on_primary
            group.replica.command("CONFIG", "SET", "replica-read-only", "no")
            group.replica.command("DEL", group.replica.command("KEYS", "*:0")[0])
            await assert_exact(index, RULES)
            assert searches(group.primary) > on_primary
        async with opened(changed(group.vectordb, sentinel_role="any")) as store:
            await assert_exact(await store.index("model", RULES), RULES)
        assert "no healthy master of 'typo'" in await refusal(changed(group.vectordb, sentinel_master="typo"))
        assert "refused the user name" in await refusal(changed(group.vectordb, sentinel_password="wrong"))


async def test_a_demoted_primary_is_left_for_the_new_one(redis):
    refusals = iter([b"-READONLY You can't write against a read only replica.\r\n"])
    async with (
        RedisRelay(redis.port, lambda command, _: command[0] == b"SET" and next(refusals, None)) as relay,
        opened(changed(relay.vectordb, keepalive_pool_size=1)) as store,
    ):
        await assert_exact(await store.index("model", RULES), RULES)
    assert relay.connections == 2
