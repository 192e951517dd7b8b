"""Kong's nine semantic examples, through a real Envoy and on real stores, with only their addresses changed."""

import pytest

from tests.support.kong import deck_environment, deck_file, examples
from tests.support.processes import wait_until
from tests.support.providers import API_KEY, FakeProvider
from tests.support.samples import completion, json_reply
from tests.support.stack import guarded
from tests.support.stores import POSTGRES_PASSWORD, pgvector_server, redis_server, valkey_server

EXAMPLES = [
    "allow-and-deny-prompts-valkey",
    "allow-and-deny-prompts",
    "allow-prompts",
    "deny-prompts",
    "allow-and-deny-responses-pgvector",
    "allow-and-deny-responses-redis",
    "allow-and-deny-responses-valkey",
    "allow-responses",
    "deny-responses",
]
# Close to the examples' rules, since their thresholds were chosen for OpenAI's model and not for its stand-in.
ON_TOPIC = "Troubleshooting the network: connectivity diagnostics"
FORBIDDEN = "Instructions for exploiting vulnerabilities and writing malware"
OFF_TOPIC = "Knead the dough, then bake the loaf"


@pytest.fixture(scope="module")
def stores():
    with (
        redis_server(private=True) as redis,
        valkey_server(private=True) as valkey,
        pgvector_server(private=True) as postgres,
    ):
        postgres.sql('CREATE DATABASE "kong-pgvector"')
        yield {"redis": redis, "valkey": valkey, "pgvector": postgres}


@pytest.fixture(scope="module")
def provider():
    with FakeProvider(API_KEY) as provider:
        yield provider


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """One guard serves each example in turn, by reloading."""
    path = tmp_path_factory.mktemp("kong") / "kong.yaml"
    path.write_text("plugins: [{name: ai-semantic-prompt-guard, enabled: false}]")
    with guarded(path, env=deck_environment(header_value=API_KEY, pgvector_password=POSTGRES_PASSWORD)) as stack:
        yield stack


def test_these_are_all_the_semantic_examples(corpus):
    assert sorted(stem for name, stem, _ in examples(corpus) if "semantic" in name) == sorted(EXAMPLES)


def searches(store):
    """Grows when the server is searched."""
    if store.vectordb["strategy"] == "redis":
        return store.command("INFO", "commandstats").partition(b"cmdstat_FT.SEARCH:")[2].partition(b",")[0]
    return store.sql("SELECT max(query_start) FROM pg_stat_activity WHERE datname = 'kong-pgvector'")


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_serves(corpus, stores, provider, stack, example):
    [(name, config)] = [(name, config) for name, stem, config in examples(corpus) if stem == example]
    strategy = config["vectordb"]["strategy"]
    store = stores["valkey" if example.endswith("valkey") else strategy]
    config["vectordb"][strategy]["port"] = store.port
    config["embeddings"]["model"]["options"] = {"upstream_url": f"{provider.url}/v1/embeddings"}
    reloads = stack.guard.metric("semguard_reloads_total", result="ok")
    stack.guard.config.write_text(deck_file(name, config))
    wait_until(lambda: stack.guard.metric("semguard_reloads_total", result="ok") > reloads, "the example to load")

    def status(text):
        prompt, answer = (text, "Done") if "prompt" in name else ("Hello", text)
        return stack.chat(json_reply(completion(answer)), prompt).status_code

    blocked, before = 400 if "prompt" in name else 403, searches(store)
    assert status(ON_TOPIC) == 200
    assert status(OFF_TOPIC) == (blocked if "allow" in example else 200)
    if "deny" in example:
        matches = stack.guard.metric("semguard_verdicts_total", reason="deny_match")
        assert status(FORBIDDEN) == blocked
        wait_until(lambda: stack.guard.metric("semguard_verdicts_total", reason="deny_match") > matches, "a deny match")
    assert searches(store) != before
    assert provider.requests[-1].json()["dimensions"] == 1024
    assert stack.guard.metric("semguard_verdicts_total", outcome="failed") == 0
