"""The optional dependencies that a config needs."""

from collections.abc import Iterator
from importlib.util import find_spec

from semguard.config.model import Config
from semguard.config.plugins import AwsGuardSettings, PluginSettings
from semguard.errors import SemguardError

_MODULES = {
    "redis": ("hiredis",),
    "pgvector": ("psycopg", "psycopg_pool"),
    "aws": ("botocore",),
    "azure": ("azure.identity",),
    "gcp": ("google.auth", "requests"),
    "onnx": ("onnxruntime",),
}


def extras_for(settings: PluginSettings) -> Iterator[str]:
    if isinstance(settings, AwsGuardSettings):
        yield "aws"
        return
    vectordb = settings.vectordb
    if vectordb.strategy != "memory":
        yield vectordb.strategy
    if vectordb.strategy == "redis" and vectordb.redis.cloud_authentication.auth_provider:
        yield vectordb.redis.cloud_authentication.auth_provider
    if settings.embeddings:
        provider, auth = settings.embeddings.model.provider, settings.embeddings.auth
        needed = {
            "onnx": provider == "onnx",
            # A Bedrock API key takes the place of a signature.
            "aws": provider == "bedrock" and (auth.header_name or "").lower() != "authorization",
            "azure": auth.azure_use_managed_identity,
            "gcp": auth.gcp_use_service_account,
        }
        yield from (extra for extra in needed if needed[extra])


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:
        return False


def require_extras(config: Config) -> None:
    needed = {extra for plugin in config.plugins for extra in extras_for(plugin.settings)}
    if missing := ",".join(sorted(extra for extra in needed if not all(map(_is_installed, _MODULES[extra])))):
        raise SemguardError(
            f"this config needs extras that are not installed: run pip install '.[{missing}]' in the semguard checkout"
        )
