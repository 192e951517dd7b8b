"""The JSON Schema for editors: `python -m semguard.config.schema > docs/semguard.schema.json`."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import core_schema

from semguard.config.envelopes import PLUGIN_KEYS
from semguard.config.kubernetes import MANIFEST_KEYS, PLUGIN_KINDS
from semguard.config.plugins import SETTINGS_BY_PLUGIN, FileSettings


class _Plain(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])


def _ref(name: str) -> dict[str, str]:
    return {"$ref": f"#/$defs/{name}"}


def _list_of(name: str) -> dict[str, Any]:
    return {"type": ["array", "null"], "items": _ref(name)}


def _loosened(field: dict[str, Any]) -> dict[str, Any]:
    """Any field may be null, as in a dump, or hold a variable."""
    notes = {"description": field["description"]}
    if isinstance(field.get("default"), str | int | float):
        notes["default"] = field["default"]
    shape = {key: field[key] for key in field if key not in ("description", "default", "format", "writeOnly")}
    if shape == {"type": "string"}:
        return {**notes, "type": ["string", "number", "null"]}
    return {**notes, "anyOf": [shape, _ref("Deferred")]}


def _settings() -> dict[str, Any]:
    models = [*SETTINGS_BY_PLUGIN.values(), FileSettings]
    _, schema = models_json_schema([(model, "validation") for model in models], schema_generator=_Plain)
    blocks: dict[str, Any] = schema["$defs"]
    for block in blocks.values():
        del block["title"]
        block["properties"] = {name: _loosened(field) for name, field in block["properties"].items()}
    for model in SETTINGS_BY_PLUGIN.values():
        # These may come from a shared config or a Secret.
        del blocks[model.__name__]["required"]
    blocks["Rule"] = {"anyOf": [{"type": "string", "minLength": 1}, blocks["Rule"]]}
    return blocks


def _plugin(name_key: str, keys: list[str]) -> dict[str, Any]:
    guards = [
        {
            "if": {"properties": {name_key: {"const": name}}, "required": [name_key]},
            "then": {
                "propertyNames": {"enum": keys},
                "properties": {"config": {"anyOf": [_ref(model.__name__), _ref("Deferred")]}},
            },
        }
        for name, model in SETTINGS_BY_PLUGIN.items()
    ]
    name = {"type": "string", "examples": list(SETTINGS_BY_PLUGIN)}
    return {"type": "object", "required": [name_key], "properties": {name_key: name}, "allOf": guards}


def json_schema() -> dict[str, Any]:
    holders = {name: _list_of("Holder") for name in ("services", "routes", "consumers", "consumer_groups")}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "semguard config",
        "description": "A decK file, a KongPlugin or KongClusterPlugin manifest, or Admin API JSON.",
        "type": ["object", "array"],
        "items": {"$ref": "#"},
        "properties": {"semguard": _ref("FileSettings"), "plugins": _list_of("Plugin"), **holders},
        "allOf": [
            {"if": {"properties": {"kind": {"enum": list(PLUGIN_KINDS)}}, **_has("kind")}, "then": _ref("Manifest")},
            {"if": _has("name", "config"), "then": _ref("Plugin")},
            {"if": {**_has("data"), "not": _has("kind")}, "then": {"properties": {"data": _list_of("Plugin")}}},
        ],
        "$defs": {
            "Plugin": _plugin("name", sorted(PLUGIN_KEYS)),
            "Manifest": _plugin("plugin", sorted(MANIFEST_KEYS)),
            "Holder": {"type": "object", "properties": {"plugins": _list_of("Plugin"), "routes": _list_of("Holder")}},
            "Deferred": {"type": ["null", "string"], "pattern": r"\$\{\{.*\}\}|^\{vault://.*\}$"},
            **_settings(),
        },
    }


def _has(*keys: str) -> dict[str, Any]:
    return {"type": "object", "required": list(keys)}


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=1))
