"""A loaded config file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

from semguard.config.matching import Call, HostPattern, Match, PathPrefix, PathRegex
from semguard.config.plugins import PluginSettings
from semguard.errors import SemguardError
from semguard.paths import without_query

_REMEMBERED_CALLS = 1024
_REMEMBERED_LENGTH = 512


@dataclass(frozen=True, eq=False)
class Plugin:
    # Kong's name for it, such as `ai-semantic-response-guard`.
    name: str
    # What logs and metrics call it: short, and no other plugin of the config has it.
    label: str
    settings: PluginSettings


def _distinct(plugins: Iterable[Plugin]) -> tuple[Plugin, ...]:
    return tuple(dict.fromkeys(plugins))


@dataclass(frozen=True)
class Route:
    """One host and one path of a Kong route, with every plugin that guards it."""

    # Higher is tried first: by how many things the route matches on, then by how specific those are.
    tier: int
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
        self.unrouted = tuple(unrouted)
        self.routes = sorted(routes, key=lambda route: (route.tier, route.rank), reverse=True)
        self._named = {name: tuple(plugins) for name, plugins in (named or {}).items()}
        self._remembered = lru_cache(_REMEMBERED_CALLS)(self._search)

    def by_route(self, host: str, path: str, method: str) -> tuple[Plugin, ...]:
        path = without_query(path)
        search = self._remembered if len(host) + len(path) + len(method) <= _REMEMBERED_LENGTH else self._search
        return search(host, path, method)

    def _search(self, host: str, path: str, method: str) -> tuple[Plugin, ...]:
        """The plugins of the best route that surely matches, and of each route as good or better that may."""
        call = Call(host, path)
        plugins: list[Plugin] = []
        # Kong's routers disagree on whether a host outranks a path, so within a tier neither hides the other.
        settled: dict[tuple[bool, bool], Route] = {}
        for route in self.routes:
            if settled and route.tier < next(iter(settled.values())).tier:
                break
            kind = route.host is None, route.path is None
            if route.rank >= settled.get(kind, route).rank and (match := route.match(call, method)):
                plugins += route.plugins
                if match is Match.SURELY:
                    settled[kind] = route
        return _distinct(plugins if settled else [*plugins, *self.unrouted])

    def with_named(self, plugins: tuple[Plugin, ...], instance_names: str) -> tuple[Plugin, ...]:
        chosen: list[Plugin] = []
        for name in filter(None, map(str.strip, instance_names.split(","))):
            if name not in self._named:
                raise SemguardError(f"the proxy asks for instance_name {name[:80]!r}, which the config does not have")
            chosen += self._named[name]
        replaced = {plugin.name for plugin in chosen}
        return _distinct([*chosen, *(plugin for plugin in plugins if plugin.name not in replaced)])


@dataclass(frozen=True)
class Config:
    # The enabled plugins, in the file's order.
    plugins: tuple[Plugin, ...]
    unrecognised: Literal["pass", "block"] = "pass"
    warnings: tuple[str, ...] = ()
    # Without scopes, every plugin guards every call.
    scopes: Scopes | None = field(default=None, repr=False)

    def select(self, host: str, path: str, instance_name: str | None, method: str = "") -> tuple[Plugin, ...]:
        """The plugins that guard a call, given its raw `:authority` and `:path`.

        There may be several of one kind. Without the method, a route that lists methods adds its plugins
        but replaces none. Raises `SemguardError` if the proxy names an instance that the config lacks.
        """
        scopes = self.scopes
        if scopes is None:
            return self.plugins
        plugins = scopes.by_route(host, path, method) if scopes.routes else scopes.unrouted
        return scopes.with_named(plugins, instance_name) if instance_name else plugins
