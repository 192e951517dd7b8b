"""What one field's type cannot say: settings that contradict each other, and settings that will surprise."""

import re
from collections.abc import Iterator
from typing import TypeAlias

from pydantic import SecretStr

from semguard.config.base import Deprecated, NoEffect, Settings
from semguard.config.embeddings import LOCAL_PROVIDERS, EmbeddingsSettings
from semguard.config.plugins import (
    MAX_BODY_BYTES,
    AwsGuardSettings,
    PluginSettings,
    PromptGuardSettings,
    ResponseGuardSettings,
)
from semguard.config.vectordb import RedisSettings, VectorDbSettings

SMALL_BODY_BYTES = 64 << 10

# The dotted path of a key under `config`, and what to say about it.
Finding: TypeAlias = tuple[str, str]

_GO_TOGETHER = (
    ("aws_access_key_id", "aws_secret_access_key"),
    ("header_name", "header_value"),
    ("param_name", "param_value"),
    ("api_endpoint", "project_id", "location_id"),
    ("sentinel_master", "sentinel_nodes"),
)
_NEEDS = {
    "aws_role_session_name": "aws_assume_role_arn",
    "sentinel_role": "sentinel_nodes",
    "ssl_cert_key": "ssl_cert",
}
# These become parts of host names and headers.
_FORMS = {
    "aws_region": ("[a-z0-9-]+", "must be a region such as us-east-1"),
    "instance": ("[A-Za-z0-9-]+", "must be the resource's name alone; a whole address goes in upstream_url"),
    "header_name": (r"[A-Za-z0-9!#$%&'*+.^_`|~-]+", "must be a header's name, with no space or colon"),
    "header_value": (r"[^\x00-\x08\x0a-\x1f\x7f]+", "must be one line"),
    "host": (r"(?!.*://)(?![^:]*:\d+$)\S+", "must be a host name or address alone; the port goes in port"),
}
_PLACEHOLDER = re.compile(r"(Bearer )?\$(\{\w+\}|[A-Z]+(_[A-Z]+)+)")


def _blocks(settings: Settings, path: str = "") -> Iterator[tuple[str, Settings]]:
    yield path, settings
    for name, value in settings:
        if isinstance(value, Settings):
            yield from _blocks(value, f"{path}{name}.")


def _changed(block: Settings) -> dict[str, object]:
    """The fields that differ from their defaults, which dumps spell out, with secrets as plain text."""
    fields = type(block).model_fields
    changed = {name: value for name, value in block if value != fields[name].default}
    return {name: v.get_secret_value() if isinstance(v, SecretStr) else v for name, v in changed.items()}


def errors(settings: PluginSettings) -> Iterator[Finding]:
    for path, block in _blocks(settings):
        values = _changed(block)
        needs = [(key, other) for keys in _GO_TOGETHER for key in keys for other in keys] + list(_NEEDS.items())
        for needed, key in {needed: key for key, needed in needs if key in values and needed not in values}.items():
            yield path + key, f"needs {needed} beside it"
        for key, (form, message) in _FORMS.items():
            if key in values and not re.fullmatch(form, str(values[key])):
                yield path + key, message
    if isinstance(settings, AwsGuardSettings):
        return
    if not settings.rules.allow and not settings.rules.deny:
        side = "prompts" if isinstance(settings, PromptGuardSettings) else "responses"
        yield "rules", f"needs at least one rule in deny_{side} or allow_{side}"
    if settings.embeddings and settings.embeddings.model.provider == "azure":
        options = settings.embeddings.model.options
        if not options.upstream_url and not (options.azure.instance and options.azure.deployment_id):
            yield "embeddings.model.options.azure", "needs instance and deployment_id, or else set options.upstream_url"
    if settings.vectordb.strategy == "redis":
        yield from _redis_errors(settings.vectordb.redis)


def _redis_errors(redis: RedisSettings) -> Iterator[Finding]:
    if redis.cluster_nodes and redis.sentinel_nodes:
        yield "vectordb.redis.cluster_nodes", "cannot be set together with sentinel_nodes; keep one"
    if redis.cluster_nodes and redis.database:
        yield "vectordb.redis.database", "must be 0 in a cluster"
    cloud = redis.cloud_authentication
    if cloud.auth_provider == "aws" and not (cloud.aws_cache_name and redis.username):
        yield "vectordb.redis.cloud_authentication", "aws needs aws_cache_name here, and username under redis"


def warnings(settings: PluginSettings) -> Iterator[Finding]:
    for path, block in _blocks(settings):
        for key, value in _changed(block).items():
            if isinstance(value, str) and _PLACEHOLDER.fullmatch(value):
                yield path + key, 'looks like a placeholder, and is used as it is; write ${{ env "DECK_NAME" }}'
            for note in type(block).model_fields[key].metadata:
                if isinstance(note, NoEffect):
                    yield path + key, f"has no effect here: {note.reason}"
                elif isinstance(note, Deprecated):
                    yield path + key, f"is deprecated, and counts only where this is unset: {note.successor}"
    if isinstance(settings, AwsGuardSettings):
        return
    yield from _threshold_warnings(settings)
    yield from _size_warnings(settings)
    yield from _unused_store_settings(settings.vectordb)
    if settings.embeddings:
        yield from _unused_provider_settings(settings.embeddings)
    if "window_size" in _changed(settings) and settings.streaming != "windowed":
        yield "window_size", "has no effect unless streaming is windowed"


def _threshold_warnings(settings: PromptGuardSettings | ResponseGuardSettings) -> Iterator[Finding]:
    used = settings.threshold
    if settings.search.threshold not in (None, used):
        yield "search.threshold", f"differs from vectordb.threshold, which is the one used ({used:g})"
    key = "search.threshold" if settings.vectordb.threshold is None else "vectordb.threshold"
    own = [rule.threshold for rule in settings.rules.deny + settings.rules.allow]
    unrelated = 1.0 if settings.vectordb.distance_metric == "cosine" else 2**0.5
    for path, thresholds in ((key, [used]), ("rules", own)):
        if any(each is not None and not 0 < each < unrelated for each in thresholds):
            yield path, f"a threshold is a greatest distance: 0 matches almost nothing, {unrelated:.3g} almost anything"


def _size_warnings(settings: PromptGuardSettings | ResponseGuardSettings) -> Iterator[Finding]:
    if isinstance(settings, PromptGuardSettings):
        key, size = "max_request_body_size", settings.max_request_body_size
    else:
        key, size = "rules.max_response_body_size", settings.rules.max_response_body_size
    if size and size < SMALL_BODY_BYTES:
        yield key, f"a body over {size} bytes is blocked, and ordinary ones can be; remove the key for 32 MiB"
    elif size and size > MAX_BODY_BYTES:
        yield key, f"is over the hard cap of {MAX_BODY_BYTES >> 20} MiB, which applies in its place"


def _unused_store_settings(vectordb: VectorDbSettings) -> Iterator[Finding]:
    for store in ("redis", "pgvector"):
        # Dumps of Kong before 3.14 have ssl_verify off in both blocks.
        if store != vectordb.strategy and _changed(getattr(vectordb, store)).keys() - {"ssl_verify", "timeout"}:
            yield f"vectordb.{store}", f"has no effect, since strategy is {vectordb.strategy}"
    cloud = vectordb.redis.cloud_authentication
    for key in _changed(cloud):
        if key != "auth_provider" and not key.startswith(f"{cloud.auth_provider}_"):
            yield f"vectordb.redis.cloud_authentication.{key}", f"has no effect unless auth_provider is {_cloud(key)}"


def _cloud(key: str) -> str:
    return key.partition("_")[0]


def _unused_provider_settings(embeddings: EmbeddingsSettings) -> Iterator[Finding]:
    provider, auth = embeddings.model.provider, embeddings.auth
    unused = f"has no effect, since provider is {provider}"
    for key in _changed(embeddings.model.options):
        if provider in LOCAL_PROVIDERS or _cloud(key) not in ("upstream", provider):
            yield f"embeddings.model.options.{key}", unused
    switches = {"azure": "azure_use_managed_identity", "gcp": "gcp_use_service_account"}
    for key in _changed(auth):
        if provider in LOCAL_PROVIDERS or (_cloud(key) == "aws" and provider != "bedrock"):
            yield f"embeddings.auth.{key}", unused
        elif (switch := switches.get(_cloud(key))) and not getattr(auth, switch):
            yield f"embeddings.auth.{key}", f"has no effect unless {switch} is true"
