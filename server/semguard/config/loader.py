"""Reads a config file."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from semguard.config import review
from semguard.config.base import Settings, is_unset
from semguard.config.document import MAX_VALUES, Map, count_values, parse
from semguard.config.envelopes import Contents, Entry
from semguard.config.files import Files, decode
from semguard.config.locations import MODEL_FOLDER, anchored, named_paths
from semguard.config.messages import Keys, dotted, explain, place
from semguard.config.model import Config, Plugin
from semguard.config.plugins import SETTINGS_BY_PLUGIN, FileSettings, PluginSettings
from semguard.config.scoping import Scoping
from semguard.config.secrets import Secrets
from semguard.config.source import Problem, Source
from semguard.errors import SemguardError

MAX_GUARDS = 1000
MAX_REPORTED = 10

_Block = TypeVar("_Block", bound=Settings)


class _Problems(Exception):
    def __init__(self, problems: list[Problem]) -> None:
        self.problems = problems


def load_config(path: Path, files: Files | None = None) -> Config:
    """Raises `SemguardError` if the file is wrong. Either way, `files` learns of every file that mattered."""
    files = files or Files()
    text, guessed_encoding = decode(files.read(path), path)
    reading = Reading(path, text, files)
    reading.require_named_paths()
    warnings = reading.described(reading.contents.warnings)
    return Config(
        tuple(reading.plugins.values()),
        reading.file_settings.unrecognised,
        (guessed_encoding, *warnings) if guessed_encoding else tuple(warnings),
        reading.scopes,
    )


class Reading:
    """One pass over a config's text, which keeps what each plugin was made from."""

    def __init__(self, path: Path, text: str, files: Files) -> None:
        self.path, self.source = path, Source(text)
        # Links are not followed: a ConfigMap's files point into a folder that goes away at the next update.
        self.folder = path.absolute().parent
        self.contents = Contents(Secrets(files))
        self.blocks: dict[Entry, Map] = {}
        self.plugins: dict[Entry, Plugin] = {}
        self._files = files
        with self._reporting():
            self.source.fill()
            for document in parse(self.source.filled):
                self.contents.add(document)
            self.file_settings = self._validated(FileSettings, self.contents.settings, "semguard")
            scoping = Scoping(self.contents)
            entries = self._enabled_entries()
            self._gather_blocks(entries)
            self._read_plugins(zip(entries, scoping.labels(entries), strict=True))
            self.scopes = scoping.scopes(self.plugins)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (Problem, _Problems) as error:
            problems = [error] if isinstance(error, Problem) else error.problems
            lines = self.described(problems[:MAX_REPORTED])
            if len(problems) > MAX_REPORTED:
                lines.append(f"and {len(problems) - MAX_REPORTED} more")
            raise SemguardError("\n".join(lines)) from None

    def described(self, problems: list[Problem]) -> list[str]:
        places = ["" if each.at is None else f", line {self.source.line(each.at)}" for each in problems]
        return list(dict.fromkeys(f"{self.path}{at}: {p.message}" for at, p in zip(places, problems, strict=True)))

    def _enabled_entries(self) -> list[Entry]:
        contents = self.contents
        skipped = ", ".join(sorted(contents.skipped))
        if not contents.entries:
            found = f" (only {skipped})" if skipped else ""
            raise Problem(f"no guard is in this file{found}; under 'plugins:', add {' or '.join(SETTINGS_BY_PLUGIN)}")
        if len(contents.entries) > MAX_GUARDS:
            raise Problem(f"more than the limit of {MAX_GUARDS:,} guards")
        if skipped:
            contents.warnings.append(Problem(f"skipped, since they are not guards that semguard runs: {skipped}"))
        for entry in contents.entries:
            if not entry.enabled:
                contents.warnings.append(Problem(f"this {entry.name} is disabled and checks nothing", entry.body.start))
        return [entry for entry in contents.entries if entry.enabled]

    def _gather_blocks(self, entries: list[Entry]) -> None:
        values = 0
        for entry in entries:
            self.blocks[entry] = self.contents.config_of(entry)
            values += count_values(self.blocks[entry])
            if values > MAX_VALUES:
                raise Problem(f"more than the limit of {MAX_VALUES:,} values, counting each shared config as a copy")

    def _read_plugins(self, labelled: Iterable[tuple[Entry, str]]) -> None:
        problems: list[Problem] = []
        for entry, label in labelled:
            try:
                self.plugins[entry] = Plugin(entry.name, label, self._settings(entry))
            except _Problems as error:
                problems += error.problems
            self.contents.warnings += _entry_warnings(entry.body)
        if problems:
            raise _Problems(problems)

    def _settings(self, entry: Entry) -> PluginSettings:
        block = self.blocks[entry]
        settings: PluginSettings = self._validated(SETTINGS_BY_PLUGIN[entry.name], block, "config")
        if errors := [_about(block, path.split("."), said) for path, said in review.errors(settings)]:
            raise _Problems(errors)
        self.contents.warnings += [_about(block, path.split("."), said) for path, said in review.warnings(settings)]
        return anchored(settings, self.folder)

    def _validated(self, model: type[_Block], block: Map, root: str) -> _Block:
        try:
            return model.model_validate(self.contents.secrets.resolve(block))
        except ValidationError as error:
            found = error.errors(include_url=False)
        # A misspelt key is why its right spelling is missing.
        misspelt = {each["loc"][:-1] for each in found if each["type"] == "extra_forbidden"}
        found = [each for each in found if each["type"] != "missing" or each["loc"][:-1] not in misspelt]
        problems = []
        for each in found[:MAX_REPORTED]:
            keys, said = explain(each, model)
            problems.append(Problem(f"{dotted([root, *keys])}: {said}", place(block, each["loc"])))
        raise _Problems(problems + problems[-1:] * (len(found) - len(problems)))

    def require_named_paths(self) -> None:
        with self._reporting():
            for entry, plugin in self.plugins.items():
                for keys, path in named_paths(plugin.settings):
                    self._files.watch(path)
                    kind, exists = ("folder", os.path.isdir) if keys == MODEL_FOLDER else ("file", os.path.isfile)
                    if not exists(path):
                        raise _about(self.blocks[entry], keys, f"there is no {kind} {str(path)[:300]!r}")


def _about(block: Map, keys: Keys, message: str) -> Problem:
    return Problem(f"{dotted(['config', *keys])}: {message}", place(block, keys))


def _entry_warnings(body: Map) -> Iterator[Problem]:
    if not is_unset(body.get("ordering")):
        yield Problem("ordering has no effect here: the guards run in a fixed order", body.at("ordering"))
    if not is_unset(body.get("run_on")):
        yield Problem("run_on has no effect here", body.at("run_on"))
    protocols = {protocol.lower() for protocol in body.texts("protocols")}
    if protocols and not protocols >= {"http", "https"}:
        yield Problem("protocols has no effect here: the guard applies to HTTP and HTTPS alike", body.at("protocols"))
