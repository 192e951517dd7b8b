"""Turns the validator's findings into messages that name the key and the fix, and never the value."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, TypeAlias, get_args

from pydantic_core import ErrorDetails

from semguard.config.base import Settings, choices
from semguard.config.document import Map, Seq, nearest, unknown_key
from semguard.config.plugins import SETTINGS_BY_PLUGIN, Rule
from semguard.config.source import Mark

Keys: TypeAlias = Sequence[str | int]

_OPENAI_COMPATIBLE = "is not supported; use openai, with options.upstream_url set to its OpenAI-compatible endpoint"
_OAUTH = "is not supported; use a password, or the provider aws, azure or gcp"
# What Kong accepts and we cannot honour: by key, or by key and value.
_REFUSED = {
    "proxy_config": "proxy_config is not supported; remove it, and set HTTPS_PROXY and NO_PROXY in the environment",
    "oauth": f"oauth {_OAUTH}",
    "auth_provider=oauth": f"oauth {_OAUTH}",
    "provider=databricks": f"databricks {_OPENAI_COMPATIBLE}",
    "provider=vercel": f"vercel {_OPENAI_COMPATIBLE}",
    "databricks": f"databricks {_OPENAI_COMPATIBLE}",
    "strategy=valkey": "use redis: Valkey is detected from the server",
    "strategy=memorydb": "use redis, which covers MemoryDB",
}
_PLAIN = {
    "missing": "is required",
    "model_type": "must be a mapping of keys, indented under it",
    "tuple_type": "must be a list, each item on its own line after '- '",
    "string_type": "must be text; put it in quotes if it starts with { or [, or holds ': '",
    "string_pattern_mismatch": "must be host:port",
    "path_type": "must be a file name",
    "bool": "must be true or false",
    "int": "must be a whole number, with no unit or separator",
    "float": "must be a number such as 0.5: a point for decimals, and no unit or separator",
    "finite_number": "must be a finite number",
}


def dotted(keys: Keys) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")


def place(block: Map, keys: Keys) -> Mark | None:
    """Where the value at these keys was written, or else the nearest thing around it."""
    node: Any = block
    at = block.start
    for key in keys:
        if not (isinstance(node, Map) and key in node) and not (isinstance(node, Seq) and key in range(len(node))):
            break
        spot = node.spots.get(key)  # type: ignore[arg-type]
        node = node[key]  # type: ignore[index]
        at = spot.key if spot else getattr(node, "start", None) or at
    return at


def block_type(annotation: Any) -> type[Settings] | None:
    """The settings class that a field holds, alone or in a list."""
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        return annotation
    return next(filter(None, map(block_type, get_args(annotation))), None)


@cache
def _homes(model: type[Settings]) -> tuple[tuple[str, ...], ...]:
    def walk() -> Iterator[tuple[str, ...]]:
        yield from ((name,) for name in model.model_fields)
        for name, field in model.model_fields.items():
            if (inner := block_type(field.annotation)) and inner is not Rule:
                yield from ((name, *keys) for keys in _homes(inner))

    return tuple(walk())


def _unknown(key: str, model: type[Settings], root: type[Settings]) -> str:
    if key in _REFUSED:
        return _REFUSED[key]
    if model is Rule and not nearest(key, Rule.model_fields):
        return "a rule is text, or a mapping of text, name and threshold; put text that holds ': ' in quotes"
    if homes := [f"config.{dotted(keys)}" for keys in _homes(root) if keys[-1] == key]:
        return f"unknown key '{key}' here; did you mean {' or '.join(homes)}?"
    owners = [name for name, other in SETTINGS_BY_PLUGIN.items() if any(keys[-1] == key for keys in _homes(other))]
    hint = f" ('{key}' is a key of {owners[0]})" if owners else ""
    return unknown_key(key, model.model_fields) + hint


def _not_a_choice(key: str, written: Any, allowed: tuple[str, ...]) -> str:
    written = str(written).lower()
    if refusal := _REFUSED.get(f"{key}={written}"):
        return refusal
    if key == "genai_category" and written.startswith(("audio/", "image/", "video/", "realtime/")):
        return f"only text can be guarded; use {' or '.join(allowed)}"
    guess = nearest(written, allowed)
    return f"must be one of {', '.join(allowed)}" + (f"; did you mean '{guess}'?" if guess else "")


def explain(error: ErrorDetails, root: type[Settings]) -> tuple[Keys, str]:
    """The keys that lead to the fault, which are all ours, and what to do about it."""
    keys, kind = error["loc"], error["type"]
    model = root
    for key in keys[:-1]:
        if isinstance(key, str):
            model = block_type(model.model_fields[key].annotation) or model
    if kind == "extra_forbidden":
        return keys[:-1], _unknown(str(keys[-1]), model, root)
    if kind == "literal_error":
        name = str(keys[-1])
        return keys, _not_a_choice(name, error["input"], choices(model.model_fields[name].annotation))
    if kind == "missing" and keys[-1] == "rules":
        return keys, "is required, with at least one allow or deny rule"
    said = error["msg"].removeprefix("Value error, ").replace("Input should be", "must be")
    return keys, _PLAIN.get(kind) or _PLAIN.get(kind.partition("_")[0]) or said
