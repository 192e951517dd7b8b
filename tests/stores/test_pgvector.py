"""What is kept in PostgreSQL, how it is reached, and what happens when either fails."""

import asyncio
import re
import ssl
from pathlib import Path

import numpy as np
import psycopg
import pytest

from semguard.errors import SemguardError
from tests.stores.helpers import assert_exact, assert_heals, changed, eventually, opened, refusal, vectors
from tests.stores.relays import PostgresRelay, tls_for
from tests.support.processes import free_port
from tests.support.stores import HOST, POSTGRES_PASSWORD

RULES = vectors(20)
VERSION_1 = """
    CREATE EXTENSION vector;
    CREATE TABLE semguard_v1_leases (rule_set text PRIMARY KEY, expires_at timestamptz NOT NULL);
    CREATE TABLE semguard_v1_rules (
        rule_set text, position integer, embedding vector NOT NULL, PRIMARY KEY (rule_set, position)
    );
    INSERT INTO semguard_v1_leases VALUES ('8766794d41c89895dc1f06655071da8f', '2000-01-01');
    INSERT INTO semguard_v1_rules VALUES
        ('8766794d41c89895dc1f06655071da8f', 0, '[1,0]'), ('8766794d41c89895dc1f06655071da8f', 1, '[0.6,0.8]');
"""


def stored_rows(server):
    """Each rule, with the transaction that wrote it."""
    return server.sql("SELECT rule_set, position, xmin::text FROM semguard_v1_rules ORDER BY 1, 2")


async def search(vectordb):
    async with opened(vectordb) as store:
        await assert_exact(await store.index("model", RULES), RULES)


async def test_reads_what_version_1_stored_and_writes_none_of_it_again(postgres):
    postgres.sql(VERSION_1)
    before, rules = stored_rows(postgres), np.array([[1, 0], [0.6, 0.8]], dtype="f4")
    async with opened(postgres.vectordb) as store:
        await assert_exact(await store.index("sample", rules), rules)
    assert stored_rows(postgres) == before


async def test_the_passages_of_a_text_cost_one_round_trip(postgres):
    async with PostgresRelay(postgres.port) as relay, opened(changed(postgres.vectordb, port=relay.port)) as store:
        index = await store.index("model", RULES)
        costs = []
        for _ in range(41):
            trips = relay.trips
            await assert_exact(index, RULES, floor=-0.1)
            costs.append(relay.trips - trips)
    # The rest also opened a connection or prepared the statement.
    assert sorted(costs)[30] == 1


@pytest.mark.parametrize(
    "loss",
    [
        "DELETE FROM semguard_v1_rules WHERE position = 3",
        "TRUNCATE semguard_v1_rules, semguard_v1_leases",
        "DROP TABLE semguard_v1_rules",
        "DROP SCHEMA public CASCADE; CREATE SCHEMA public",
    ],
)
async def test_a_loss_is_healed_within_the_next_search(postgres, loss, caplog):
    async with opened(postgres.vectordb) as store:
        index = await store.index("model", RULES)
        for _ in range(20):  # Until the statement is prepared.
            await assert_exact(index, RULES)
        await asyncio.to_thread(postgres.sql, loss)
        await assert_exact(index, RULES, RULES)
    assert "had lost rules" in caplog.text


async def test_a_stopped_server_fails_at_once_and_a_restart_fails_nothing(postgres):
    async with opened(postgres.vectordb) as store:
        index = await store.index("model", RULES)
        await asyncio.gather(*(assert_exact(index, RULES) for _ in range(20)))
        with postgres.stopped():
            pass
        await asyncio.gather(*(assert_exact(index, RULES) for _ in range(20)))
        with postgres.stopped(), pytest.raises(SemguardError, match="Connection refused"):
            await index.similarities(RULES, 0.3)
        await assert_heals(index, RULES)


async def test_a_hanging_server_holds_no_call_past_its_deadline_or_the_timeout(postgres):
    async with opened(changed(postgres.vectordb, timeout=700)) as store:
        index = await store.index("model", RULES)
        with postgres.hanging():
            call = asyncio.create_task(index.similarities(RULES, 0.3))
            await asyncio.sleep(0.02)
            call.cancel()
            await asyncio.sleep(0)
            assert call.cancelled()
            with pytest.raises(SemguardError, match="within 'timeout'"):
                await index.similarities(RULES, 0.3)
        await assert_heals(index, RULES)


async def test_a_call_cancelled_just_as_it_gets_a_connection_still_ends(postgres):
    async with opened(postgres.vectordb) as store:
        index = await store.index("model", RULES)
        for turns in range(60):
            calls = [asyncio.create_task(index.similarities(RULES[:1], 0.3)) for _ in range(12)]
            await asyncio.wait(calls, return_when=asyncio.FIRST_COMPLETED)
            for _ in range(turns % 6):
                await asyncio.sleep(0)
            cancelled = [call for call in calls if call.cancel()]
            await asyncio.wait(calls)
            assert all(call.cancelled() for call in cancelled)
        await assert_exact(index, RULES)


async def test_a_locked_table_leaves_no_statement_waiting(postgres):
    waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    async with opened(changed(postgres.vectordb, timeout=500)) as store:
        index = await store.index("model", RULES)
        with psycopg.connect(host=HOST, port=postgres.port, user="postgres", password=POSTGRES_PASSWORD) as other:
            other.execute("LOCK semguard_v1_rules")
            with pytest.raises(SemguardError, match="timeout"):
                await index.similarities(RULES, 0.3)
            await eventually(lambda: not postgres.sql(waiting))
        await assert_heals(index, RULES)


async def test_what_nobody_uses_goes_away_and_the_rest_stays(postgres, short_leases):
    async with opened(postgres.vectordb) as store:
        await store.index("model", RULES)
        kept = stored_rows(postgres)
        await (await store.index("model", vectors(5))).close()
        assert stored_rows(postgres) != kept
        await eventually(lambda: stored_rows(postgres) == kept)
        assert len(postgres.sql("SELECT 1 FROM semguard_v1_leases")) == 1


async def test_the_documented_rights_are_enough_and_less_is_explained(postgres, caplog):
    postgres.sql("CREATE USER semguard PASSWORD 'secret'; GRANT USAGE ON SCHEMA public TO semguard")
    vectordb = changed(postgres.vectordb, user="semguard", password="secret")
    assert re.search("no pgvector extension.*run CREATE EXTENSION vector", await refusal(vectordb))
    postgres.sql("CREATE EXTENSION vector")
    assert re.search("cannot create the tables.*permission denied", await refusal(vectordb))
    manual = Path(__file__).parents[2].joinpath("docs/stores.md").read_text()
    postgres.sql(re.search(r"```sql\n(.*?)```", manual, re.DOTALL)[1])
    await search(vectordb)
    assert "could not" not in caplog.text


async def test_an_extension_off_the_search_path_is_explained(postgres):
    postgres.sql("CREATE SCHEMA hidden; CREATE EXTENSION vector SCHEMA hidden")
    message = await refusal(postgres.vectordb)
    postgres.sql("DROP SCHEMA hidden CASCADE")
    assert "search_path" in message


async def test_each_wrong_setting_is_one_line_without_the_password(postgres, caplog):
    wrong_password = await refusal(changed(postgres.vectordb, password="wrong-secret"))
    assert 'password authentication failed for user "postgres"' in wrong_password
    assert "wrong-secret" not in wrong_password + caplog.text
    assert "no password supplied" in await refusal(changed(postgres.vectordb, password=None))
    assert 'database "kong-pgvector" does not exist' in await refusal(
        changed(postgres.vectordb, database="kong-pgvector")
    )
    assert "Connection refused" in await refusal(changed(postgres.vectordb, port=free_port()))
    assert "at most 16000 dimensions" in await refusal(postgres.vectordb, vectors(1, 16_001))


async def test_a_database_name_stays_data(postgres):
    postgres.sql('CREATE DATABASE "it\'s host=a-b"')
    await search(changed(postgres.vectordb, database="it's host=a-b"))


async def test_tls_checks_the_authority_the_name_and_the_version(postgres, tmp_path, monkeypatch):
    context, _, authority = tls_for("localhost", tmp_path)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    async with PostgresRelay(postgres.port, context) as relay:
        secure = changed(postgres.vectordb, host="localhost", port=relay.port, ssl=True)
        assert "certificate verify failed" in await refusal(secure)
        await search(changed(secure, ssl_verify=False))
        monkeypatch.setenv("SSL_CERT_FILE", authority)
        await search(secure)
        assert "does not match host name" in await refusal(changed(secure, host=HOST))
        assert "SSL" in await refusal(changed(secure, ssl_version="tlsv1_3"))


async def test_a_client_certificate_is_shown(postgres, tmp_path):
    context, authority, _ = tls_for("localhost", tmp_path)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    client, files = (
        authority.issue_cert("client.test"),
        {"ssl_cert": tmp_path / "crt", "ssl_cert_key": tmp_path / "key"},
    )
    client.cert_chain_pems[0].write_to_path(files["ssl_cert"])
    client.private_key_pem.write_to_path(files["ssl_cert_key"])
    files["ssl_cert_key"].chmod(0o600)
    async with PostgresRelay(postgres.port, context) as relay:
        secure = changed(postgres.vectordb, port=relay.port, ssl=True, ssl_required=True, ssl_verify=False)
        assert "cannot connect" in await refusal(secure)
        await search(changed(secure, **{name: str(path) for name, path in files.items()}))


async def test_plain_text_is_used_only_where_tls_is_neither_required_nor_verified(postgres):
    await search(changed(postgres.vectordb, ssl=True, ssl_verify=False))
    for fields in ({"ssl": True}, {"ssl_required": True, "ssl_verify": False}):
        assert "does not support SSL" in await refusal(changed(postgres.vectordb, **fields))
