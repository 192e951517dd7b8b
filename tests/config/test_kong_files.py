"""Kong's own examples and schemas."""

import json
import re

import pytest
import yaml

from semguard.config.base import NoEffect
from semguard.config.messages import block_type
from semguard.config.plugins import SETTINGS_BY_PLUGIN
from tests.support.kong import admin_plugin, deck_environment, deck_file, examples, filled, manifest

SCHEMAS = {
    "ai-semantic-prompt-guard": "AiSemanticPromptGuard",
    "ai-semantic-response-guard": "AiSemanticResponseGuard",
    "ai-aws-guardrails": "AiAwsGuardrails",
}
# docs/moving-from-kong.md explains each.
OTHER_DEFAULTS = {"llm_format", "threshold", "max_request_body_size", "max_response_body_size"}


def kong_schema(corpus, name):
    return json.loads((corpus / f"kong-examples/schemas-3.15/{SCHEMAS[name]}.json").read_text())["properties"]["config"]


def dumped(schema, config):
    """With every unset field spelt out, as Kong gives it back."""
    if "properties" not in schema:
        return schema.get("default") if config is None else config
    return {key: dumped(field, (config or {}).get(key)) for key, field in schema["properties"].items()}


def holds(settings, written):
    if isinstance(written, dict):
        return all(holds(getattr(settings, key), value) for key, value in written.items())
    if isinstance(written, list):
        return [rule.text for rule in settings] == written
    return getattr(settings, "get_secret_value", lambda: settings)() == written


def test_all_twelve_examples_give_the_same_settings_in_every_envelope(corpus, settings, monkeypatch):
    for variable, value in deck_environment().items():
        monkeypatch.setenv(variable, value)
    assert len(examples(corpus)) == 12
    for name, _, template in examples(corpus):
        config = filled(template)
        plugin = {"name": name, "config": config}
        blocks = [key for key in ("vectordb", "embeddings") if key in config]
        linked = {**plugin, "config": config | dict.fromkeys(blocks), "partials": [{"name": key} for key in blocks]}
        envelopes = [
            {"services": [{"name": "s", "routes": [{"paths": ["/"], "plugins": [plugin]}]}]},
            {"_plugin_configs": {"c": config}, "plugins": [{"name": name, "_config": "c"}]},
            {"partials": [{"name": key, "type": key, "config": config[key]} for key in blocks], "plugins": [linked]},
            yaml.safe_dump(manifest(name, config)),
            yaml.safe_dump(manifest(name, config, "KongClusterPlugin")),
            admin_plugin(name, config),
            {"data": [admin_plugin(name, config)], "next": None},
        ]
        expected = settings(deck_file(name, template))
        assert holds(expected, config)
        assert [settings(envelope) for envelope in envelopes] == [expected] * len(envelopes)


def test_a_dump_loads_and_warns_only_of_what_matters(corpus, load):
    for name, _, template in examples(corpus):
        config = load(admin_plugin(name, dumped(kong_schema(corpus, name), filled(template))))
        assert holds(config.plugins[0].settings, filled(template))
        assert [w for w in config.warnings if "search.threshold" not in w and "max_response_body_size" not in w] == []


def fields_of(schema, model):
    for key, kong in schema.get("items", schema).get("properties", {}).items():
        ours = model.model_fields[key]
        yield key, kong, ours
        yield from fields_of(kong, block_type(ours.annotation))


@pytest.mark.parametrize("name", SCHEMAS)
def test_every_field_of_kongs_schema_is_known_with_its_default(corpus, name):
    fields = list(fields_of(kong_schema(corpus, name), SETTINGS_BY_PLUGIN[name]))
    assert len(fields) > 15
    for key, kong, ours in fields:
        if "default" in kong and key not in OTHER_DEFAULTS:
            assert ours.default == kong["default"], key
        if key != "genai_category":
            assert all(repr(value) in repr(ours.annotation) for value in kong.get("enum", ())), key


@pytest.mark.parametrize("name", SCHEMAS)
def test_every_field_of_kongs_schema_is_read_somewhere_or_warned_about(corpus, name, pytestconfig):
    package = pytestconfig.rootpath / "server/semguard"
    readers = [path for path in package.rglob("*.py") if path.parent.name != "config"]
    code = "".join(path.read_text() for path in readers)
    # These reach the rest of the code under another name.
    renamed = {"allow_prompts", "deny_prompts", "allow_responses", "deny_responses", "pgvector", "redis"}
    unread = {
        key
        for key, _, ours in fields_of(kong_schema(corpus, name), SETTINGS_BY_PLUGIN[name])
        if not re.search(rf'[."]{key}\b', code) and not any(isinstance(note, NoEffect) for note in ours.metadata)
    }
    assert unread - renamed == set()
