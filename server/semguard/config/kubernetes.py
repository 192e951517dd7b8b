"""The config of a KongPlugin or KongClusterPlugin, with what it takes from Secrets."""

from typing import Any

from semguard.config.document import Map, Seq, merged, parse
from semguard.config.secrets import Secrets
from semguard.config.source import Problem, Source

PLUGIN_KINDS = ("KongPlugin", "KongClusterPlugin")
MANIFEST_KEYS = frozenset({
    "apiVersion", "kind", "metadata", "plugin", "config", "configFrom", "configPatches", "consumerRef", "disabled",
    "instance_name", "ordering", "protocols", "run_on", "status",
})  # fmt: skip


def manifest_config(manifest: Map, secrets: Secrets) -> Map:
    namespace = manifest.map("metadata").text("namespace")
    config = manifest.map("config")
    if source := manifest.map("configFrom"):
        whole = _parsed(secrets.kubernetes(source.map("secretKeyRef"), namespace))
        if not isinstance(whole, Map):
            raise Problem("this Secret's value must be the plugin's config, as YAML or JSON", manifest.at("configFrom"))
        config = merged(whole, config)
    for patch in manifest.maps("configPatches"):
        patch.allow_only(("path", "valueFrom"))
        text = secrets.kubernetes(patch.map("valueFrom").map("secretKeyRef"), namespace)
        # Kong wants JSON, so a string is in quotes; a bare one is taken as it is.
        value = _parsed(text) if text.lstrip().startswith(('"', "{", "[")) else None
        root, *steps = (step.replace("~1", "/").replace("~0", "~") for step in patch.text("path").split("/"))
        if root or not steps:
            raise Problem("path must look like /embeddings/auth/header_value", patch.at("path"))
        config = _added(config, steps, text if value is None else value, patch)
    return config


def _parsed(text: str) -> Any:
    """None if it is not YAML or JSON: the parser's complaint could give away some of the secret."""
    source = Source(text)
    source.fill(variables=False)
    try:
        documents = parse(source.filled)
    except Problem:
        return None
    return _unplaced(documents[0]) if len(documents) == 1 else None


def _unplaced(value: Any) -> Any:
    """Lines of a secret are not lines of the config file."""
    if isinstance(value, Map | Seq):
        value.spots.clear()
        for child in value.values() if isinstance(value, Map) else value:
            _unplaced(child)
    if isinstance(value, Map):
        value.start = None
    return value


def _added(target: Any, steps: list[str], value: Any, patch: Map) -> Any:
    """JSON Patch's `add`, on a copy, making any mappings that are missing on the way."""
    if not steps:
        return value
    step, rest = steps[0], steps[1:]
    if isinstance(target, Map | None) and len(steps) < 16:
        mapping = merged(Map(), target or Map())
        mapping[step] = _added(mapping.get(step), rest, value, patch)
        return mapping
    if isinstance(target, Seq):
        index = {"-": len(target), **{str(n): n for n in range(len(target) + 1)}}.get(step)
        if index is not None and (not rest or index < len(target)):
            items = Seq()
            items.extend(target)
            items[index : index + bool(rest)] = [_added(target[index], rest, value, patch) if rest else value]
            return items
    raise Problem("this path leads nowhere in the config", patch.at("path"))
