"""A loaded config file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

from semguard.config.matching import Call, HostPattern, Match, PathPrefix, PathRegex
from semguard.config.plugins import SETTINGS_BY_PLUGIN, PluginSettings
from semguard.errors import SemguardError
from semguard.paths import without_query

_RUN_ORDER = list(SETTINGS_BY_PLUGIN)
_REMEMBERED_CALLS = 1024
_REMEMBERED_LENGTH = 512


@dataclass(frozen=True, eq=False)
class Plugin:
    # Kong's name for it, such as `ai-semantic-response-guard`.
    name: str
    # What logs and metrics call it: short, and no other plugin of the config has it.
    label: str
    settings: PluginSettings


def in_run_order(plugins: Iterable[Plugin]) -> tuple[Plugin, ...]:
    return tuple(sorted(dict.fromkeys(plugins), key=lambda plugin: _RUN_ORDER.index(plugin.name)))


@dataclass(frozen=True)
class Route:
    """One host and one path of a Kong route, with every plugin that guards it."""

    rank: tuple[int, ...]
    host: HostPattern | None
    path: PathPrefix | PathRegex | None
    methods: frozenset[str]
    # MAYBE if the route also depends on something that cannot be evaluated here.
    at_best: Match
    plugins: tuple[Plugin, ...]

    def match(self, call: Call, method: str) -> Match:
        match = min(self.at_best, Match.MAYBE) if self.methods and method not in self.methods else self.at_best
        if self.host:
            match = min(match, self.host.match(call))
        return min(match, self.path.match(call)) if self.path and match else match


class Scopes:
    """Which plugins guard which calls."""

    def __init__(
        self,
        unrouted: Iterable[Plugin],
        routes: Iterable[Route] = (),
        named: Mapping[str, Iterable[Plugin]] | None = None,
    ) -> None:
        self.unrouted = in_run_order(unrouted)
        self.routes = sorted(routes, key=lambda route: route.rank, reverse=True)
        self._named = {name: tuple(plugins) for name, plugins in (named or {}).items()}
        self._remembered = lru_cache(_REMEMBERED_CALLS)(self._search)

    def by_route(self, host: str, path: str, method: str) -> tuple[Plugin, ...]:
        path = without_query(path)
        search = self._remembered if len(host) + len(path) + len(method) <= _REMEMBERED_LENGTH else self._search
        return search(host, path, method)

    def _search(self, host: str, path: str, method: str) -> tuple[Plugin, ...]:
        """The plugins of the best route that surely matches, and of each route as good or better that may."""
        call, settled = Call(host, path), None
        plugins: list[Plugin] = []
        for route in self.routes:
            if settled is not None and route.rank < settled:
                break
            if match := route.match(call, method):
                plugins += route.plugins
                settled = route.rank if match is Match.SURELY else settled
        return in_run_order([*plugins, *self.unrouted] if settled is None else plugins)

    def with_named(self, plugins: tuple[Plugin, ...], instance_names: str) -> tuple[Plugin, ...]:
        chosen: list[Plugin] = []
        for name in filter(None, map(str.strip, instance_names.split(","))):
            if name not in self._named:
                raise SemguardError(f"the proxy asks for instance_name {name[:80]!r}, which the config does not have")
            chosen += self._named[name]
        replaced = {plugin.name for plugin in chosen}
        return in_run_order([*chosen, *(plugin for plugin in plugins if plugin.name not in replaced)])


@dataclass(frozen=True)
class Config:
    # The enabled plugins, in the file's order.
    plugins: tuple[Plugin, ...]
    unrecognised: Literal["pass", "block"] = "pass"
    warnings: tuple[str, ...] = ()
    # Without scopes, every plugin guards every call.
    scopes: Scopes | None = field(default=None, repr=False)

    def select(self, host: str, path: str, instance_name: str | None, method: str = "") -> tuple[Plugin, ...]:
        """The plugins that guard a call, given its raw `:authority` and `:path`, in the order to run them.

        There may be several of one kind. Without the method, a route that lists methods adds its plugins
        but replaces none. Raises `SemguardError` if the proxy names an instance that the config lacks.
        """
        scopes = self.scopes
        if scopes is None:
            return self.plugins
        plugins = scopes.by_route(host, path, method) if scopes.routes else scopes.unrouted
        return scopes.with_named(plugins, instance_name) if instance_name else plugins
