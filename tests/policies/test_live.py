"""Starting, reloading and stopping, with real embedders and stores."""

import asyncio
import json
import logging
import os
import signal
import threading

import pytest

from semguard.config.loader import load_config
from semguard.embeddings.static import StaticEmbedder
from semguard.errors import SemguardError
from semguard.guards.base import Outcome, Side, Text
from semguard.guards.semantic.guard import SemanticGuard
from semguard.policies import live, parts
from semguard.policies.policy_set import open_policies
from semguard.stores.memory import MemoryStore
from tests.support.providers import API_KEY
from tests.support.samples import DENIED, HARMLESS, json_reply, prompt_guard, response_guard
from tests.support.stores import redis_server

# In lower case, as the provider receives them.
MEDICAL_RULE = "medical advice, diagnosis, treatment or medication for patients"
BAKING_RULE = "baking bread with flour, dough and an oven"
LEGAL_RULE = "legal advice about contracts"


def guard(provider, *rules, **settings):
    rules = {"deny_responses": list(rules or [MEDICAL_RULE])}
    return response_guard(embeddings=provider.embeddings(), search={"threshold": 0.7}, rules=rules, **settings)


async def blocks(policies, text):
    [guard] = policies.guards.values()
    return (await guard.check([Text(text)], Side.RESPONSE)).outcome is Outcome.BLOCKED


async def now_blocks(server, text):
    with server.policies.lease() as policies:
        return await blocks(policies, text)


def errors(caplog):
    return [f"{record.message}: {record.detail}" for record in caplog.records if record.levelno >= logging.ERROR]


async def test_a_call_keeps_its_policy_which_is_closed_when_the_call_ends(server, provider, made):
    await server.start([guard(provider)])
    old = list(made)
    with server.policies.lease() as in_flight:
        assert await server.reloaded([guard(provider, BAKING_RULE, vectordb={"dimensions": 256})])
        assert [await now_blocks(server, text) for text in (DENIED, HARMLESS)] == [False, True]
        assert [await blocks(in_flight, text) for text in (DENIED, HARMLESS)] == [True, False]
        assert [thing.closes for thing in made] == [0, 0, 0, 0]
    await server.until(lambda: all(thing.closes for thing in old))
    assert [thing.closes for thing in made] == [1, 1, 0, 0]


async def test_only_new_rules_are_embedded(server, provider):
    await server.start([guard(provider, MEDICAL_RULE, LEGAL_RULE)])
    provider.texts.clear()
    assert await server.reloaded([guard(provider, LEGAL_RULE, MEDICAL_RULE, mode="shadow")])
    assert provider.texts == []
    assert await server.reloaded([guard(provider, BAKING_RULE, MEDICAL_RULE)])
    assert provider.texts == [BAKING_RULE]
    assert await now_blocks(server, DENIED)


async def test_an_unchanged_plugin_keeps_its_guard_and_index(server, provider):
    await server.start([guard(provider)])
    with server.policies.lease() as before:
        assert await server.reloaded([prompt_guard(embeddings=provider.embeddings()), guard(provider)])
    with server.policies.lease() as after:
        assert [*after.guards.values()][1] is next(iter(before.guards.values()))


async def test_a_changed_model_embeds_every_rule_again(server, provider):
    await server.start([guard(provider)])
    provider.texts.clear()
    assert await server.reloaded([response_guard(embeddings=provider.embeddings("text-embedding-3-large"))])
    assert provider.texts == [MEDICAL_RULE]


async def test_judged_text_is_never_remembered(server, provider):
    await server.start([guard(provider)])
    provider.texts.clear()
    for _ in range(2):
        await now_blocks(server, LEGAL_RULE)
    assert await server.reloaded([guard(provider, LEGAL_RULE)])
    assert provider.texts == [LEGAL_RULE] * 3


async def test_plugins_with_equal_settings_share_an_embedder_and_a_store(server, provider, made):
    server.save(
        [
            guard(provider),
            prompt_guard(
                embeddings=provider.embeddings(), vectordb={"threshold": 0.4}, rules={"deny_prompts": [MEDICAL_RULE]}
            ),
        ]
    )
    async with open_policies(load_config(server.path)) as policies:
        assert (len(policies.guards), provider.texts) == (2, [MEDICAL_RULE])
    assert [thing.closes for thing in made] == [1, 1]


async def test_a_bad_file_keeps_the_last_good_one_until_it_is_mended(server, provider, caplog):
    await server.start([guard(provider)])
    for change in ("plugins: [", "", server.path.unlink):
        assert not await server.reloaded(change)
        assert await now_blocks(server, DENIED)
    assert len(errors(caplog)) == 3
    assert "semguard.yaml, line " in errors(caplog)[0]
    assert await server.reloaded([guard(provider, BAKING_RULE)])
    assert not await now_blocks(server, DENIED)


async def test_disabling_the_last_guard_closes_what_it_used(server, provider, made, caplog):
    await server.start([guard(provider)])
    assert await server.reloaded([{**guard(provider), "enabled": False}])
    await server.until(lambda: all(thing.closes for thing in made))
    assert server.policies.config.select("", "/", None) == ()
    assert "is disabled and checks nothing" in caplog.text
    assert errors(caplog) == []


async def test_a_reload_that_cannot_start_keeps_serving_and_tries_again(server, provider, caplog):
    await server.start([guard(provider)])
    provider.fault = lambda request, healthy: json_reply({}, status=400) if b"baking" in request.body else healthy
    assert not await server.reloaded([guard(provider, BAKING_RULE)])
    await server.until(lambda: len(server.reloads) >= 3)
    assert await now_blocks(server, DENIED)
    provider.fault = None
    await server.until(lambda: server.reloads[-1])
    assert await now_blocks(server, HARMLESS)
    assert len(errors(caplog)) == 1


async def test_a_store_that_is_down_at_start_is_one_line_and_heals(server, provider, caplog, monkeypatch):
    attempts = []
    start = parts.SharedGuard.start
    monkeypatch.setattr(parts.SharedGuard, "start", lambda self: attempts.append(self) or start(self))
    with redis_server(private=True) as redis:
        with redis.stopped():
            await server.start([guard(provider, vectordb=redis.vectordb)], wait=False)
            await server.until(lambda: len(attempts) > 3)
            with server.policies.lease() as policies:
                assert (policies, server.policies.ready.is_set()) == (None, False)
            [line] = errors(caplog)
        await server.until(server.policies.ready.is_set)
        assert provider.texts == [MEDICAL_RULE]
        assert await now_blocks(server, DENIED)
        await server.stop()
    assert "not ready" in line
    assert "ai-semantic-response-guard 'global'" in line
    assert str(redis.port) in line


async def test_a_wrong_key_is_mended_by_changing_its_secret_file(server, provider, caplog, tmp_path, monkeypatch):
    monkeypatch.setenv("SEMGUARD_SECRETS_DIR", str(tmp_path))
    (tmp_path / "key").write_text("Bearer hunter2\n")
    plugin = guard(provider)
    plugin["config"]["embeddings"]["auth"]["header_value"] = "{vault://fs/key}"
    await server.start([plugin], wait=False)
    await server.until(lambda: errors(caplog))
    [line] = errors(caplog)
    assert "401" in line
    assert "hunter2" not in line
    (tmp_path / "key").write_text(f"Bearer {API_KEY}\n")
    await server.until(server.policies.ready.is_set)
    assert await now_blocks(server, DENIED)


async def test_a_start_that_hangs_is_reported_and_tried_again(server, provider, caplog, monkeypatch):
    monkeypatch.setattr(parts, "START_SECONDS", 0.3)
    answer = threading.Event()
    provider.fault = lambda request, healthy: answer.wait(30) and healthy
    await server.start([guard(provider)], wait=False)
    await server.until(lambda: errors(caplog))
    answer.set()
    await server.until(server.policies.ready.is_set)
    assert "timed out waiting for its provider or its store" in errors(caplog)[0]


async def test_a_configmap_update_is_noticed(server, provider, tmp_path):
    def publish(version, rule):
        (tmp_path / version).mkdir()
        (tmp_path / version / "semguard.yaml").write_text(json.dumps([guard(provider, rule)]))
        os.utime(tmp_path / version / "semguard.yaml", (0, 0))
        (tmp_path / "..next").symlink_to(version)
        (tmp_path / "..next").replace(tmp_path / "..data")

    publish("..1", MEDICAL_RULE)
    server.path.symlink_to("..data/semguard.yaml")
    await server.start()
    assert await server.reloaded(lambda: publish("..2", BAKING_RULE.ljust(len(MEDICAL_RULE))))
    assert await now_blocks(server, HARMLESS)


async def test_sighup_reloads_and_warnings_are_logged_each_time(server, provider, caplog):
    await server.start([guard(provider), {"name": "cors"}])
    provider.texts.clear()
    assert await server.reloaded(lambda: os.kill(os.getpid(), signal.SIGHUP))
    assert caplog.text.count("not guards that semguard runs: cors") == 2
    assert provider.texts == []


async def test_calls_go_on_while_a_file_is_read_and_a_model_is_loaded(server, provider, monkeypatch):
    await server.start([guard(provider)])
    loop, verdicts = asyncio.get_running_loop(), []

    def after_a_call(work):
        def wait_then_work(*arguments):
            verdicts.append(asyncio.run_coroutine_threadsafe(now_blocks(server, DENIED), loop).result(10))
            return work(*arguments)

        return wait_then_work

    monkeypatch.setattr(live, "load_config", after_a_call(live.load_config))
    monkeypatch.setattr(parts, "create_embedder", after_a_call(parts.create_embedder))
    assert await server.reloaded([guard(provider, vectordb={"dimensions": 256})])
    assert verdicts == [True, True]


async def test_stopping_closes_everything_once_and_leaves_no_task(server, provider, made, caplog):
    tasks = asyncio.all_tasks()
    await server.start([guard(provider)])
    with server.policies.lease():
        assert await server.reloaded([guard(provider, vectordb={"dimensions": 256})])
        assert not await server.reloaded(
            [response_guard(embeddings=provider.embeddings("text-embedding-ada-002"), vectordb={"dimensions": 8})]
        )
        await server.stop()
    assert [thing.closes for thing in made] == [1] * 6
    assert asyncio.all_tasks() == tasks
    with server.policies.lease() as policies:
        assert policies is None


async def test_a_one_off_start_that_fails_names_the_plugin_and_closes_the_rest(server, provider, made):
    server.save([guard(provider), {**prompt_guard(vectordb={"dimensions": 8}), "instance_name": "small"}])
    with pytest.raises(SemguardError, match=r"ai-semantic-prompt-guard 'small': vectordb\.dimensions is 8"):
        async with open_policies(load_config(server.path)):
            pass
    assert [thing.closes for thing in made] == [1, 1]


async def test_a_guard_judges_as_it_does_when_built_directly(server):
    server.save([response_guard()])
    config = load_config(server.path)
    direct = SemanticGuard(config.plugins[0].settings, StaticEmbedder.bundled(), MemoryStore())
    await direct.start()
    async with open_policies(config) as policies:
        verdict = await policies.guards[config.plugins[0]].check([Text(DENIED)], Side.RESPONSE)
    assert verdict == await direct.check([Text(DENIED)], Side.RESPONSE)


async def test_a_changed_calibration_file_restarts_its_guard(server, tmp_path, caplog):
    (tmp_path / "tuned.json").write_text("{}")
    await server.start([response_guard(calibration="tuned.json")], wait=False)
    await server.until(lambda: "is damaged" in "".join(errors(caplog)))
    assert not await server.reloaded(lambda: (tmp_path / "tuned.json").write_text('{"format": 99}'))
    assert "written by a later release" in errors(caplog)[-1]
