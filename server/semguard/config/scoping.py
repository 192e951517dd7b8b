"""Works out at load which guards apply on each route, and what each guard is called."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import count, product

from semguard.config.base import is_unset
from semguard.config.document import Map, shown
from semguard.config.envelopes import Contents, Entry, RouteEntry
from semguard.config.matching import HostPattern, Match, PathPrefix, PathRegex
from semguard.config.model import Plugin, Route, Scopes
from semguard.config.source import Problem

MAX_LABEL_LENGTH = 63
MAX_ROUTE_PAIRS = 50_000

_CRITERIA = ("methods", "hosts", "headers", "snis", "paths")
_NOT_EVALUATED = ("headers", "snis", "sources", "destinations", "expression")
_SHORT_NAMES = {
    "ai-semantic-prompt-guard": "prompt",
    "ai-semantic-response-guard": "response",
    "ai-aws-guardrails": "aws",
}
_PICK = "to pick by route, have the proxy send instance_name in its gRPC metadata"


def _reference(body: Map, key: str) -> str:
    """A link to a route or service is its name or ID, bare or in a mapping."""
    if isinstance(link := body.get(key), Map):
        return link.text("id") or link.text("name")
    return body.text(key)


def _title(entity: Map) -> str:
    return entity.text("name") or entity.text("id")


def _by_reference(entities: list[Map]) -> dict[str, Map]:
    found: dict[str, Map] = {}
    for entity, key in product(entities, ("name", "id")):
        if (reference := entity.text(key)) and found.setdefault(reference, entity) is not entity:
            raise Problem(f"the {key} '{shown(reference)}' is used twice; give each its own", entity.at(key))
    return found


@dataclass
class _Level:
    """The guards attached to one route, to one service, or to everything."""

    replacing: list[Plugin] = field(default_factory=list)
    # Kong would run these for some calls only. They run for all, and so must not take another's place.
    additional: list[Plugin] = field(default_factory=list)

    def over(self, outer: "_Level") -> "_Level":
        kinds = {plugin.name for plugin in self.replacing}
        kept = [plugin for plugin in outer.replacing if plugin.name not in kinds]
        return _Level(kept + self.replacing, outer.additional + self.additional)


class Scoping:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._services = _by_reference(contents.services)
        self._routes = _by_reference([route.body for route in contents.routes])
        self._routed_services = {id(self._service_of(route)) for route in contents.routes}
        self._global = _Level()
        # By the identity of a route's or service's mapping.
        self._levels: dict[int, _Level] = {}
        self._pairs = 0

    def _warn(self, message: str, entity: Map) -> None:
        self._contents.warnings.append(Problem(message, entity.start))

    def _service_of(self, route: RouteEntry) -> Map | None:
        return self._services.get(_reference(route.body, "service")) if route.service is None else route.service

    def _owner(self, entry: Entry) -> tuple[Map | None, str]:
        """The route or service that an entry is attached to, and the name by which it refers to it, if any."""
        for nested, key, known in ((entry.route, "route", self._routes), (entry.service, "service", self._services)):
            if nested is not None:
                return nested, _title(nested) or key
            if reference := _reference(entry.body, key):
                owner = known.get(reference)
                return owner, reference if owner is None else _title(owner)
        return None, ""

    def labels(self, entries: list[Entry]) -> list[str]:
        wanted = [
            re.sub(r"[^\w.~-]", "_", entry.instance_name or self._owner(entry)[1] or "global")[:MAX_LABEL_LENGTH]
            for entry in entries
        ]
        kinds = Counter(label for label, _ in {(label, e.name) for label, e in zip(wanted, entries, strict=True)})
        labels: dict[str, None] = {}
        for label, entry in zip(wanted, entries, strict=True):
            kind = f".{_SHORT_NAMES[entry.name]}" if kinds[label] > 1 else ""
            suffixes = (kind + (f"-{number}" if number > 1 else "") for number in count(1))
            candidates = (label[: MAX_LABEL_LENGTH - len(suffix)] + suffix for suffix in suffixes)
            labels[next(candidate for candidate in candidates if candidate not in labels)] = None
        return list(labels)

    def scopes(self, plugins: dict[Entry, Plugin]) -> Scopes:
        # A disabled plugin keeps its name, so that a proxy which asks for it gets what applies without it.
        named: dict[str, list[Plugin]] = defaultdict(list)
        for entry in self._contents.entries:
            if "," in entry.instance_name:
                raise Problem("instance_name cannot hold a comma", entry.body.at("instance_name"))
            if entry.instance_name:
                named[entry.instance_name] += [plugins[entry]] if entry in plugins else []
        for entry, plugin in plugins.items():
            self._attach(entry, plugin)
        for name, copies in Counter(plugin.name for plugin in self._global.replacing).items():
            if copies > 1:
                self._warn(f"{copies} {name} plugins have no route, so all of them guard every call; {_PICK}", Map())
        unrouted = self._global.replacing + self._global.additional
        if not self._levels:
            return Scopes(unrouted, named=named)
        if not unrouted:
            self._warn("no guard is global, so a call whose host or path is on no guarded route passes", Map())
        return Scopes(unrouted, [each for route in self._contents.routes for each in self._expand(route)], named)

    def _attach(self, entry: Entry, plugin: Plugin) -> None:
        owner, reference = self._owner(entry)
        is_route = entry.route is not None or bool(_reference(entry.body, "route"))
        lost = bool(reference) and (owner is None or not (is_route or id(owner) in self._routed_services))
        conditional = entry.for_consumers or bool(entry.body.text("condition"))
        if lost:
            missing = "its route is not" if is_route else "its service has no route"
            self._warn(f"{plugin.label}: {missing} in this file, so it guards every call; {_PICK}", entry.body)
        if conditional:
            what = "consumers are" if entry.for_consumers else "its condition is"
            self._warn(f"{plugin.label}: {what} not evaluated here, so it guards every caller; {_PICK}", entry.body)
        if entry.is_manifest and not entry.body.map("metadata").map("labels").flag("global", False):
            self._warn(f"{plugin.label}: annotations are not read, so it guards every call; {_PICK}", entry.body)
        level = self._global if lost or owner is None else self._levels.setdefault(id(owner), _Level())
        (level.additional if lost or conditional else level.replacing).append(plugin)

    def _expand(self, route: RouteEntry) -> list[Route]:
        body, service = route.body, self._service_of(route)
        own = self._levels.get(id(body), _Level()).over(self._levels.get(id(service), _Level()))
        level = own.over(self._global)
        plugins = (*level.replacing, *level.additional)
        unknown = [key for key in _NOT_EVALUATED if not is_unset(body.get(key))]
        if service is None and _reference(body, "service"):
            unknown.append("service, which is not in this file")
        hosts, paths = _hosts(body), _paths(route)
        if any(written and pattern is None for written, pattern in paths):
            unknown.append("regular expression, which is not in Python's syntax")
        if unknown and (own.replacing or own.additional):
            self._warn(
                f"route '{shown(_title(body))}': its guards apply, beside any others, wherever the rest of it matches, "
                f"since this cannot be evaluated here: {', '.join(unknown)}",
                body,
            )
        self._pairs += len(hosts) * len(paths)
        if self._pairs > MAX_ROUTE_PAIRS:
            raise Problem(f"the routes have more than {MAX_ROUTE_PAIRS:,} pairs of host and path", body.start)
        is_http = {"http", "https"} & {protocol.lower() for protocol in body.texts("protocols") or ["http"]}
        in_use = is_http and (service is None or service.flag("enabled", True))
        at_best = Match.SURELY if in_use and not unknown else Match.MAYBE
        # Expression routes go before all others.
        tier = len(_CRITERIA) + 1 if body.text("expression") else sum(not is_unset(body.get(k)) for k in _CRITERIA)
        methods = frozenset(method.upper() for method in body.texts("methods"))
        return [
            Route(tier, _rank(body, host, written), host, path, methods, at_best, plugins)
            for host, (written, path) in product(hosts, paths)
        ]


def _hosts(route: Map) -> list[HostPattern | None]:
    try:
        return [HostPattern.of(host) for host in route.texts("hosts")] or [None]
    except ValueError:
        raise Problem("a wildcard host looks like *.example.com or example.*", route.at("hosts")) from None


def _paths(route: RouteEntry) -> list[tuple[str, PathPrefix | PathRegex | None]]:
    paths: list[tuple[str, PathPrefix | PathRegex | None]] = []
    for path in route.body.texts("paths"):
        if not path.startswith(("/", "~")):
            raise Problem("a path starts with /, or with ~ if it is a regular expression", route.body.at("paths"))
        if not path.startswith("~") and not (route.implicit_regexes and re.search(r"[^\w.~/%-]", path)):
            paths.append((path, PathPrefix(path)))
            continue
        pattern = path.removeprefix("~")
        try:
            paths.append((f"~{pattern}", PathRegex(pattern)))
        except ValueError:
            paths.append((f"~{pattern}", None))
    return paths or [("", None)]


def _rank(route: Map, host: HostPattern | None, path: str) -> tuple[int, ...]:
    """The order of Kong's traditional router."""
    priority = route.text("regex_priority") or "0"
    if not re.fullmatch("[-+]?[0-9]{1,18}", priority):
        raise Problem("regex_priority must be a whole number", route.at("regex_priority"))
    is_regex = path.startswith("~")
    return (
        not (host and "*" in host.name),
        len(route.map("headers")),
        is_regex,
        int(priority) if is_regex else len(path),
    )
