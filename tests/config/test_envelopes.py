"""decK files, manifests and Admin API replies, and the variables and secrets in them."""

import base64
import json

import pytest
import yaml

from tests.support.kong import admin_plugin, manifest
from tests.support.samples import response_guard

NAME = "ai-semantic-response-guard"
RULES = {"rules": {"deny_responses": ["a"]}}
REDIS = {"strategy": "redis", "redis": {"host": "cache", "port": 7000}}


def with_password(password):
    return response_guard(vectordb={"strategy": "redis", "redis": {"password": password}})


def password_of(settings):
    return settings.vectordb.redis.password.get_secret_value()


def deck_text(*redis_lines):
    redis = "".join(f"        {line}\n" for line in redis_lines)
    return f"- name: {NAME}\n  config:\n    rules: {{deny_responses: [a]}}\n    vectordb:\n      redis:\n{redis}"


def test_other_plugins_are_listed_once_and_a_disabled_guard_is_left_out(load):
    others = [{"name": "ai-proxy", "config": {"any": "thing"}}, {"name": "cors"}, {"name": "ai-proxy"}]
    config = load([*others, {"name": NAME, "enabled": False, "config": {"unfinished": 1}}, response_guard()])
    assert len(config.plugins) == 1
    assert config.warnings[0].endswith("not guards that semguard runs: ai-proxy, cors")


def test_a_shared_config_is_merged_under_the_plugins_own(settings):
    own = {"vectordb": {"redis": {"port": 7001}}, "mode": None}
    shared = {**RULES, "vectordb": REDIS, "mode": "shadow"}
    loaded = settings({"_plugin_configs": {"s": shared}, "plugins": [{"name": NAME, "_config": "s", "config": own}]})
    assert (loaded.vectordb.redis.host, loaded.vectordb.redis.port, loaded.mode) == ("cache", 7001, "shadow")


PARTIALS = [
    {"id": "1", "name": "store", "type": "vectordb", "config": REDIS},
    {"id": "2", "name": "model", "type": "embeddings", "config": {"model": {"provider": "ollama", "name": "m"}}},
]


def test_partials_are_linked_by_id_or_name(settings):
    links = [{"id": "1", "name": "model"}, {"name": "model", "path": "config.embeddings"}]
    loaded = settings({"partials": PARTIALS, "plugins": [{**response_guard(vectordb=None), "partials": links}]})
    assert (loaded.vectordb.redis.host, loaded.embeddings.model.provider) == ("cache", "ollama")


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        ({**response_guard(), "partials": [{"name": "elsewhere"}]}, "no Partial with this name is in the file"),
        ({**response_guard(vectordb=REDIS), "partials": [{"id": "1"}]}, "vectordb is set twice"),
        ({**response_guard(), "partials": [{"id": "1", "path": "config.embeddings"}]}, "must be config.vectordb"),
        ({**response_guard(), "_config": "gone"}, "_plugin_configs has no 'gone'"),
    ],
)
def test_a_broken_link_is_refused(refusal, plugin, message):
    assert message in refusal({"partials": PARTIALS, "plugins": [plugin]})


def test_a_fault_in_a_partial_is_reported_on_its_own_line(refusal):
    text = "partials:\n- name: p\n  type: vectordb\n  config:\n    strategy: x\n"
    said = refusal(text + yaml.safe_dump({"plugins": [{**response_guard(), "partials": [{"name": "p"}]}]}))
    assert said.startswith("kong.yaml, line 5: config.vectordb.strategy")


def test_an_admin_reply_has_its_partials_filled_in(settings):
    plugin = admin_plugin(NAME, {**RULES, "vectordb": REDIS}) | {"partials": [{"id": "9", "path": "config.vectordb"}]}
    assert settings(plugin).vectordb.redis.port == 7000


def test_one_page_of_a_longer_list_is_refused(refusal):
    assert "one page of a longer list" in refusal({"data": [admin_plugin(NAME, RULES)], "next": "/plugins?offset=a"})


def test_documents_and_lists_of_manifests_are_joined(load):
    listed = {"kind": "List", "items": [manifest(NAME, RULES, "KongClusterPlugin"), manifest("cors", {})]}
    documents = [{"semguard": {"unrecognised": "BLOCK"}}, None, {"kind": "Ingress"}, manifest(NAME, RULES), listed]
    config = load(yaml.safe_dump_all([*documents, manifest(NAME, RULES, disabled=True)]))
    assert ([plugin.label for plugin in config.plugins], config.unrecognised) == (["guard", "guard-2"], "block")


@pytest.mark.parametrize(
    "document",
    [
        manifest(NAME, RULES, "KongPlugn"),
        {"ai_gateway_policies": [{"type": NAME, "config": RULES}]},
        {"plugins": [{"name": "cors", "config": {"plugins": [response_guard()]}}]},
        {"consumers": [{"plugin": [response_guard()]}]},
        {"upstreams": [{"name": "u", "plugins": [response_guard()]}]},
        {"routes": [{"paths": ["/a"], "service": {"name": "s", "plugins": [response_guard()]}}]},
        {"services": [{"name": "s", "tags": [response_guard()]}]},
        {"guards": [{"name": NAME.upper(), "_config": "shared"}]},
    ],
)
def test_a_guard_where_it_would_not_be_read_is_refused(refusal, document):
    assert "this guard would not run" in refusal(yaml.safe_dump_all([{"plugins": [response_guard()]}, document]))


def test_a_guard_with_plugins_beside_its_config_is_not_taken_for_a_deck_file(refusal):
    assert "unknown key 'plugins'" in refusal({**response_guard(), "plugins": [response_guard()]})


@pytest.mark.parametrize(
    "entity",
    ["workspaces", "oauth2_credentials", "mtls_auth_credentials", "consumer_group_consumers", "rbac_user_roles"],
)
def test_kongs_other_entities_are_not_taken_for_slips(load, entity):
    assert len(load({"plugins": [response_guard()], entity: [{"id": "1"}]}).plugins) == 1


def test_variables_are_filled_in_before_parsing(settings, monkeypatch):
    for name, value in {"HOST": "a", "PORT": "7", "SSL": "T", "NODES": "[{ip: b}]", "KEY": "x\ny"}.items():
        monkeypatch.setenv(f"DECK_{name}", value)
    redis = settings(
        deck_text(
            'host: ${{ env "DECK_HOST" }}.${{env "DECK_HOST"}}',
            'port: ${{ env "DECK_PORT" | toInt }}',
            "# ${{ anything }}",
            'ssl: ${{ env "DECK_SSL" | toBool }}',
            'cluster_nodes: ${{ env "DECK_NODES" }}',
            "password: |",
            '  ${{ env "DECK_KEY" | indent 10 }}',
        )
    ).vectordb.redis
    assert (redis.host, redis.port, redis.ssl, redis.cluster_nodes[0].ip) == ("a.a", 7, True, "b")
    assert redis.password.get_secret_value() == "x\ny"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('port: ${{ env "DECK_UNSET" }}', "the environment variable DECK_UNSET is not set"),
        ('port: ${{ env "PORT" }}', "decK variables start with DECK_"),
        ("port: ${{ env DECK_KEY }}", 'write this as ${{ env "DECK_NAME" }}'),
        ('port: ${{ env "DECK_KEY" | toInt }}', "toInt needs DECK_KEY to be a whole number"),
        ("port: x", "config.vectordb.redis.port: must be a whole number"),
    ],
)
def test_lines_are_those_of_the_file_as_written(refusal, monkeypatch, line, message):
    monkeypatch.setenv("DECK_KEY", "x\ny\nz")
    text = deck_text("password: |", '  ${{ env "DECK_KEY" | indent 10 }}', line)
    assert refusal(text).startswith(f"kong.yaml, line 8: {message}")


def test_only_the_guards_variables_have_to_be_set(load, refusal):
    unset = '${{ env "DECK_UNSET" }}'
    assert len(load([{"name": "ai-proxy", "config": {"key": unset}}, response_guard()]).plugins) == 1
    for document in (
        [{**response_guard(), "enabled": unset}],
        {"routes": [{"paths": [unset], "plugins": [response_guard()]}]},
    ):
        assert "DECK_UNSET is not set" in refusal(document)


@pytest.fixture
def secrets(monkeypatch, tmp_path, write):
    for name, value in {"MY_KEY": "one", "MY_KEY_PREVIOUS": "two", "PRE_KEY": "three", "BOTH": '{"a": "four"}'}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("SEMGUARD_SECRETS_DIR", str(tmp_path / "mounted"))
    write("five\r\n", "mounted/redis/password")
    write('{"a": "six"}', "other/all.json")
    write("", "mounted/empty")
    return [
        {"name": "env", "prefix": "mine", "config": {"prefix": "pre_"}},
        {"name": "fs", "prefix": "disk", "config": {"prefix": str(tmp_path / "other")}},
        {"name": "hcv", "prefix": "corporate"},
    ]


@pytest.mark.parametrize(
    ("reference", "secret"),
    [
        ("env/my-key", "one"),
        ("env/my-key/", "one"),
        ("env/my-key#2", "two"),
        ("env/key?prefix=PRE_", "three"),
        ("mine/key", "three"),
        ("env/both/a", "four"),
        ("fs/redis/password", "five"),
        ("disk/all.json/a", "six"),
    ],
)
def test_vault_references_are_resolved(settings, secrets, reference, secret):
    loaded = settings({"vaults": secrets, "plugins": [with_password(f"{{vault://{reference}}}")]})
    assert password_of(loaded) == secret
    assert secret not in repr(loaded.vectordb.redis.password)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("{vault://env/gone}", "the environment variable GONE is not set"),
        ("{vault://env/my-key/a}", "MY_KEY does not hold a JSON object with the member 'a'"),
        ("{vault://fs/gone}", "cannot read mounted/gone"),
        ("{vault://fs/empty}", "the secret in mounted/empty is empty"),
        ("{vault://corporate/key}", "the vault 'hcv' cannot be read here; put the secret in a variable or a file"),
        ("Bearer {vault://env/my-key}", "a vault reference is the whole value"),
    ],
)
def test_an_unresolved_reference_is_never_used_as_the_secret(refusal, secrets, value, message):
    assert message in refusal({"vaults": secrets, "plugins": [with_password(value)]})


def patch(path, name, key):
    return {"path": path, "valueFrom": {"secretKeyRef": {"name": name, "key": key}}}


def test_manifests_take_values_from_secrets_in_the_file_or_mounted(settings, secrets):
    whole = base64.b64encode(json.dumps({**RULES, "vectordb": REDIS}).encode()).decode()
    secret = {"kind": "Secret", "metadata": {"name": "s"}, "data": {"all": whole}, "stringData": {"rule": '"b"'}}
    patches = [patch("/vectordb/redis/password", "redis", "password"), patch("/rules/deny_responses/-", "s", "rule")]
    plugin = manifest(NAME, None, configFrom={"secretKeyRef": {"name": "s", "key": "all"}}, configPatches=patches)
    loaded = settings(yaml.safe_dump_all([plugin, secret]))
    assert (password_of(loaded), loaded.vectordb.redis.port) == ("five", 7000)
    assert [rule.text for rule in loaded.rules.deny] == ["a", "b"]


def test_a_missing_secret_says_where_to_mount_it(refusal, secrets):
    said = refusal(manifest(NAME, RULES, configPatches=[patch("/mode", "gone", "key")]))
    assert "mount the Secret at mounted/gone" in said


def test_paths_count_from_the_configs_folder(settings, write, tmp_path):
    for name in ("tuned.json", "model/weights", "client.pem"):
        write("", name)
    model = {"model": {"provider": "model2vec", "name": "model"}}
    store = {"strategy": "pgvector", "pgvector": {"ssl_cert": "client.pem"}}
    loaded = settings([response_guard(calibration="tuned.json", embeddings=model, vectordb=store)])
    assert loaded.calibration == tmp_path / "tuned.json"
    assert loaded.embeddings.model.name == str(tmp_path / "model")
    assert loaded.vectordb.pgvector.ssl_cert == str(tmp_path / "client.pem")
