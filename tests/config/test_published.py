"""The JSON Schema and the reference page keep up with the code."""

import json
import re
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from semguard.config.schema import json_schema
from tests.support.kong import admin_plugin, deck_file, examples, filled, manifest
from tests.support.samples import response_guard

DOCS = Path(__file__).parents[2] / "docs"
PUBLISHED = json.loads((DOCS / "semguard.schema.json").read_text())
VALIDATOR = Draft202012Validator(PUBLISHED)


def test_the_published_schema_is_current():
    Draft202012Validator.check_schema(PUBLISHED)
    assert json_schema() == PUBLISHED, "run: python -m semguard.config.schema > docs/semguard.schema.json"


def test_the_schema_accepts_kongs_examples(corpus):
    for name, _, template in examples(corpus):
        VALIDATOR.validate(yaml.safe_load(deck_file(name, template)))
        VALIDATOR.validate(manifest(name, filled(template)))
        VALIDATOR.validate({"data": [admin_plugin(name, filled(template))]})


def test_the_schema_accepts_nulls_variables_and_other_plugins():
    rules = {"deny_responses": ["a", {"text": "b", "threshold": 0.5}], "allow_responses": None}
    guard = response_guard(rules=rules, embeddings=None, block_status='${{ env "DECK_STATUS" }}')
    VALIDATOR.validate({"plugins": [guard, {"name": "cors", "config": {"any": 1}}]})


@pytest.mark.parametrize(
    "wrong", [{"mod": "shadow"}, {"mode": "x"}, {"block_status": 200}, {"rules": {"deny_prompts": []}}]
)
def test_the_schema_refuses_a_wrong_config_in_every_envelope(wrong):
    plugin = response_guard(**wrong)
    nested = {"services": [{"routes": [{"plugins": [plugin]}]}]}
    for document in ({"plugins": [plugin]}, nested, plugin, [plugin], {"data": [plugin]}, manifest(*plugin.values())):
        assert not VALIDATOR.is_valid(document)


def test_the_reference_names_every_key():
    page = (DOCS / "configuration.md").read_text()
    documented = {word for span in re.findall("`([^`\n]+)`", page) for word in re.findall(r"\w+", span)}
    keys = {key for block in PUBLISHED["$defs"].values() for key in block.get("properties", ())}
    assert keys - documented == set()


@pytest.mark.parametrize("page", ["configuration.md", "moving-from-kong.md"])
def test_the_examples_in_the_docs_load(load, page, monkeypatch):
    monkeypatch.setenv("DECK_OPENAI_API_KEY", "key")
    monkeypatch.setenv("REDIS_PASSWORD", "password")
    blocks = re.findall("```yaml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    configs = [block for block in blocks if "name: ai-" in block]
    assert configs
    assert all(load(config).plugins for config in configs)
