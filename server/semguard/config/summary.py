"""What a config will do, in a line for each guard."""

from collections.abc import Iterator

from semguard.config.model import Config, Plugin
from semguard.config.plugins import AwsGuardSettings


def summarise(config: Config) -> Iterator[str]:
    unrouted = config.scopes.unrouted if config.scopes else config.plugins
    routes = config.scopes.routes if config.scopes else []
    for plugin in config.plugins:
        if plugin not in unrouted:
            scope = "on its routes"
        elif all(plugin in route.plugins for route in routes):
            scope = "on every call"
        else:
            scope = "wherever a route has none of its own"
        shadow = ", in shadow mode" if plugin.settings.mode == "shadow" else ""
        yield f"{plugin.label}: {plugin.name} {scope}{shadow}; {_work(plugin)}"


def _work(plugin: Plugin) -> str:
    settings = plugin.settings
    if isinstance(settings, AwsGuardSettings):
        return f"{settings.guarding_mode} by version {settings.guardrails_version} in {settings.aws_region}"
    model = settings.embeddings.model.provider if settings.embeddings else "bundled"
    rules = f"{len(settings.rules.deny)} deny and {len(settings.rules.allow)} allow rules"
    return f"{rules}, {model} model, {settings.vectordb.strategy} store"
