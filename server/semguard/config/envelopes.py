"""Finds the guards, and what they refer to, in decK files, Kubernetes manifests and Admin API replies."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from semguard.config.base import is_unset
from semguard.config.document import Map, Seq, maps_within, merged, nearest, shown, unknown_key
from semguard.config.kubernetes import MANIFEST_KEYS, PLUGIN_KINDS, manifest_config
from semguard.config.plugins import SETTINGS_BY_PLUGIN, FileSettings
from semguard.config.secrets import Secrets
from semguard.config.source import Problem

_COMMON = "id name tags created_at updated_at ws_id _comment _ignore"
PLUGIN_KEYS = f"""{_COMMON} config _config enabled instance_name protocols partials service route consumer
    consumer_group ordering condition run_on""".split()
_SERVICE_KEYS = f"""{_COMMON} plugins routes enabled url protocol host port path retries connect_timeout read_timeout
    write_timeout client_certificate ca_certificates tls_verify tls_verify_depth tls_sans filter_chains""".split()
_ROUTE_KEYS = f"""{_COMMON} plugins service paths hosts methods headers snis sources destinations protocols expression
    priority regex_priority strip_path preserve_host path_handling https_redirect_status_code request_buffering
    response_buffering filter_chains""".split()
_FILE_KEYS = f"""{_COMMON} semguard plugins services routes consumers consumer_groups partials vaults _plugin_configs
    $schema _format_version _transform _info _workspace _konnect upstreams targets certificates snis
    ca_certificates licenses rbac_roles custom_entities custom_plugins filter_chains keys key_sets acls
    service_packages basicauth_credentials keyauth_credentials hmacauth_credentials jwt_secrets oauth2_credentials
    workspaces parameters consumer_group_consumers consumer_group_plugins""".split()
# Where guards are read from, and what may look like a guard without being one.
_MAY_HOLD_GUARDS = frozenset({
    "plugins", "services", "routes", "consumers", "consumer_groups", "partials", "_plugin_configs", "_ignore",
})  # fmt: skip
# A slip in one of these would change which calls are guarded, or how.
_READ_KEYS = _MAY_HOLD_GUARDS | {
    "semguard", "vaults", "_format_version", "name", "id", "service", "enabled", "paths", "hosts", "methods",
    "headers", "snis", "sources", "destinations", "protocols", "expression", "regex_priority",
}  # fmt: skip

_SHAPE = "list it under 'plugins:' as '- name: ai-semantic-response-guard' with a 'config:'"


@dataclass(eq=False)
class Entry:
    """One guard as it was written, with the route, service or consumer that it sits in."""

    name: str
    body: Map
    route: Map | None = None
    service: Map | None = None
    for_consumers: bool = False

    @property
    def is_manifest(self) -> bool:
        return "kind" in self.body

    @property
    def enabled(self) -> bool:
        return self.body.flag("enabled", True) and not self.body.flag("disabled", False)

    @property
    def instance_name(self) -> str:
        return self.body.text("instance_name") or self.body.map("metadata").text("name")


@dataclass(eq=False)
class RouteEntry:
    body: Map
    service: Map | None
    # Before decK format 3.0, a regular expression had no `~`.
    implicit_regexes: bool


@dataclass
class Contents:
    """Everything in a file that bears on its guards."""

    secrets: Secrets
    entries: list[Entry] = field(default_factory=list)
    routes: list[RouteEntry] = field(default_factory=list)
    services: list[Map] = field(default_factory=list)
    partials: list[Map] = field(default_factory=list)
    shared_configs: Map = field(default_factory=Map)
    settings: Map = field(default_factory=Map)
    skipped: set[str] = field(default_factory=set)
    warnings: list[Problem] = field(default_factory=list)

    def add(self, document: Any) -> None:
        if isinstance(document, Seq):
            for item in document:
                self.add(item)
        elif not isinstance(document, Map):
            if document is not None:
                raise Problem(f"this is not a Kong config; to define a guard, {_SHAPE}")
        elif "kind" in document:
            self._add_manifest(document)
        elif "data" in document:
            self._add_page(document)
        elif "name" in document and ("config" in document or "plugins" not in document):
            self._add_plugin(document)
        elif "config" in document or "rules" in document:
            raise Problem(f"this config has no plugin name; {_SHAPE}", document.start)
        else:
            self._add_deck_file(document)

    def _add_page(self, page: Map) -> None:
        page.allow_only(("data", "next", "offset", "total"))
        if page.text("next"):
            raise Problem("this is one page of a longer list; join the pages and remove 'next'", page.at("next"))
        for plugin in page.maps("data"):
            self._add_plugin(plugin)

    def _add_manifest(self, manifest: Map) -> None:
        kind = manifest.text("kind")
        if kind.endswith("List"):
            self.add(manifest.get("items"))
        elif kind == "Secret":
            self.secrets.manifests.append(manifest)
        elif kind == "KongVault":
            vault = merged(Map(), manifest.map("spec"))
            vault["name"] = vault.text("backend")
            self.secrets.vaults.append(vault)
        elif kind not in PLUGIN_KINDS:
            self._refuse_stray_guards(manifest, f"a manifest's kind must be {' or '.join(PLUGIN_KINDS)}")
        elif name := self._guard_name(manifest, "plugin"):
            manifest.allow_only(MANIFEST_KEYS)
            self.entries.append(Entry(name, manifest, for_consumers=bool(manifest.text("consumerRef"))))

    def _add_deck_file(self, file: Map) -> None:
        self._check_keys(file, _FILE_KEYS)
        implicit_regexes = file.text("_format_version").startswith(("1", "2"))
        self.settings = merged(self.settings, file.map("semguard"))
        self.shared_configs = merged(self.shared_configs, file.map("_plugin_configs"))
        self.partials += file.maps("partials")
        self.secrets.vaults += file.maps("vaults")
        for plugin in file.maps("plugins"):
            self._add_plugin(plugin)
        for service in file.maps("services"):
            self._check_keys(service, _SERVICE_KEYS)
            self.services.append(service)
            for plugin in service.maps("plugins"):
                self._add_plugin(plugin, service=service)
            for route in service.maps("routes"):
                self._add_route(RouteEntry(route, service, implicit_regexes))
        for route in file.maps("routes"):
            self._add_route(RouteEntry(route, None, implicit_regexes))
        for consumer in file.maps("consumers") + file.maps("consumer_groups"):
            for plugin in consumer.maps("plugins"):
                self._add_plugin(plugin, for_consumers=True)
            for key in consumer.keys() - {"plugins"}:
                self._refuse_stray_guards(consumer[key], "a consumer's guards belong under 'plugins'")

    def _add_route(self, route: RouteEntry) -> None:
        self._check_keys(route.body, _ROUTE_KEYS)
        self.routes.append(route)
        for plugin in route.body.maps("plugins"):
            self._add_plugin(plugin, route=route.body)

    def _add_plugin(self, plugin: Map, **scope: Any) -> None:
        if name := self._guard_name(plugin, "name"):
            plugin.allow_only(PLUGIN_KEYS)
            entry = Entry(name, plugin, **scope)
            entry.for_consumers |= not (is_unset(plugin.get("consumer")) and is_unset(plugin.get("consumer_group")))
            self.entries.append(entry)

    def _guard_name(self, plugin: Map, key: str) -> str | None:
        name = plugin.text(key)
        if name.lower() in SETTINGS_BY_PLUGIN:
            return name.lower()
        if not name:
            raise Problem(f"this plugin has no '{key}'; the guards are {', '.join(SETTINGS_BY_PLUGIN)}", plugin.start)
        if guess := nearest(name, SETTINGS_BY_PLUGIN, cutoff=0.8):
            raise Problem(f"unknown plugin '{shown(name)}'; did you mean '{guess}'?", plugin.at(key))
        self._refuse_stray_guards(plugin, "it is indented into another plugin")
        self.skipped.add(shown(name))
        return None

    def _check_keys(self, entity: Map, known: Collection[str]) -> None:
        """Kong's entities gain keys with each release, so a key unlike any that we read is only a warning."""
        for key in entity:
            if key in known:
                if key not in _MAY_HOLD_GUARDS:
                    self._refuse_stray_guards(entity[key], f"'{key}' holds no plugins; {_SHAPE}")
                continue
            if key.startswith(("x-", ".")) and not nearest(key, known, cutoff=0.9):
                continue
            if key in FileSettings.model_fields:
                raise Problem(f"'{key}' belongs under the top-level 'semguard:'", entity.at(key))
            if any(key in settings.model_fields for settings in SETTINGS_BY_PLUGIN.values()):
                raise Problem(f"'{key}' belongs under a plugin's 'config:'", entity.at(key))
            if nearest(key, known, cutoff=0.75) in _READ_KEYS or key != shown(key):
                raise Problem(unknown_key(key, known), entity.at(key))
            self._refuse_stray_guards(entity[key], f"'{key}' is not read; {_SHAPE}")
            self.warnings.append(Problem(f"the key '{key}' is not known here and has no effect", entity.at(key)))

    def _refuse_stray_guards(self, value: Any, why: str) -> None:
        for each in maps_within(value):
            names = (each.get(key) for key in ("name", "plugin", "type"))
            is_named = any(isinstance(name, str) and name.strip().lower() in SETTINGS_BY_PLUGIN for name in names)
            if is_named and each.keys() & {"config", "_config", "configFrom"}:
                raise Problem(f"this guard would not run: {why}", each.start)

    def config_of(self, entry: Entry) -> Map:
        """An entry's whole config, with what it takes from shared configs, Partials and Secrets."""
        if entry.is_manifest:
            return manifest_config(entry.body, self.secrets)
        config = merged(Map(), entry.body.map("config"))
        if shared := entry.body.text("_config"):
            if shared not in self.shared_configs:
                raise Problem(f"_plugin_configs has no '{shown(shared)}'", entry.body.at("_config"))
            config = merged(self.shared_configs.map(shared), config)
        for link in entry.body.maps("partials"):
            self._apply_partial(link, config)
        return config

    def _apply_partial(self, link: Map, config: Map) -> None:
        link.allow_only(("id", "name", "path"))
        by = "id" if link.text("id") else "name"
        partial = next((each for each in self.partials if link.text(by) and each.text(by) == link.text(by)), None)
        path = link.text("path")
        if partial is None:
            # The Admin API gives a plugin with its Partials already filled in.
            if _sets_anything(config.get(path.removeprefix("config."))):
                return
            raise Problem(f"no Partial with this {by} is in the file; add it under 'partials:'", link.start)
        block = partial.text("type").lower()
        if block not in ("vectordb", "embeddings"):
            raise Problem("a guard's Partial must have the type vectordb or embeddings", partial.at("type"))
        if path not in ("", f"config.{block}"):
            raise Problem(f"the path of this Partial must be config.{block}", link.at("path"))
        if _sets_anything(config.get(block)):
            raise Problem(f"{block} is set twice, once by this Partial; keep one", link.start)
        config[block] = partial.map("config")
        config.spots.pop(block, None)


def _sets_anything(value: Any) -> bool:
    return any(map(_sets_anything, value.values())) if isinstance(value, Map) else not is_unset(value)
