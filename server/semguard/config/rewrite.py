"""Edits a config's own text, so that its comments, layout and references to secrets stay as they are."""

import json
import os
from collections.abc import Iterator, Mapping
from functools import reduce
from pathlib import Path
from typing import NamedTuple

from semguard.config.document import Map
from semguard.config.envelopes import Entry
from semguard.config.files import Files, decode
from semguard.config.loader import Reading
from semguard.config.locations import named_paths
from semguard.config.model import Plugin
from semguard.config.source import Source
from semguard.errors import SemguardError


class _Edit(NamedTuple):
    start: int
    end: int
    text: str


def with_calibration(source: Path, files: Mapping[Plugin, str], destination: Path | None = None) -> str:
    """The config's text with `calibration` set to the given name on each of these plugins.

    The other relative paths in it are changed to hold from `destination`, the file that the text is meant for.
    Without one, they become absolute.
    """
    before = Reading(source, decode(Files().read(source), source)[0], Files())
    names = {plugin.label: name for plugin, name in files.items()}
    if missing := names.keys() - {plugin.label for plugin in before.plugins.values()}:
        raise SemguardError(f"{source} has changed: it no longer has the policy {min(missing)}")
    moved = _reread(before, list(_moved_paths(before, destination)))
    # Plugins that are one piece of text, by an alias or a merge, have one config and get one name.
    by_text = {_text_of(e): names[p.label] for e, p in moved.plugins.items() if p.label in names}
    wanted = {p.label: by_text.get(_text_of(e), moved.blocks[e].text("calibration")) for e, p in moved.plugins.items()}
    # A plugin that inherits its config from an edited one gets its own value back in the second round.
    result = moved
    for _ in range(2):
        result = _reread(result, [_calibrated(result.source, e, wanted[p.label]) for e, p in _unlike(result, wanted)])
    _require_same(moved, result, wanted)
    return result.source.written


def _text_of(entry: Entry) -> int:
    return id(entry.body.spots.get("config", entry.body))


def _unlike(reading: Reading, wanted: dict[str, str]) -> list[tuple[Entry, Plugin]]:
    return [
        (entry, plugin)
        for entry, plugin in reading.plugins.items()
        if reading.blocks[entry].text("calibration") != wanted[plugin.label]
    ]


def _require_same(before: Reading, after: Reading, wanted: dict[str, str]) -> None:
    def rest(reading: Reading) -> list[object]:
        return [plugin.settings.model_copy(update={"calibration": None}) for plugin in reading.plugins.values()]

    if _unlike(after, wanted) or rest(before) != rest(after):
        raise SemguardError(
            f"cannot set calibration in {before.path}: a plugin's config comes whole from an alias or a variable; "
            "write it out under each plugin"
        )


def _reread(reading: Reading, edits: list[_Edit]) -> Reading:
    if not edits:
        return reading
    text = reading.source.written
    for start, edit in sorted({edit.start: edit for edit in edits}.items(), reverse=True):
        text = text[:start] + edit.text + text[edit.end :]
    try:
        return Reading(reading.path, text, Files())
    except SemguardError:
        raise SemguardError(f"cannot edit {reading.path}: write each plugin's config out under it") from None


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _calibrated(source: Source, entry: Entry, name: str) -> _Edit:
    # No name is written as "", since null would not hide a value that `_config` brings.
    value = _quoted(name)
    config = entry.body.get("config")
    if isinstance(config, Map) and config.first_key:
        start = entry.body.spots["config"].start
        if source.written[source.offset(start)] == "*":
            edit = _replaced(source, entry.body, "config", "")
            return edit._replace(text=f"{{<<: {source.written[edit.start : edit.end]}, calibration: {value}}}")
        return _set(source, config, "calibration", value)
    if isinstance(config, Map) and "config" not in entry.body.inherited and config.start:
        inside = source.written.index("{", source.offset(config.start)) + 1
        return _Edit(inside, inside, f'"calibration": {value}')
    return _set(source, entry.body, "config", f'{{"calibration": {value}}}')


def _replaced(source: Source, mapping: Map, key: str, value: str) -> _Edit:
    spot = mapping.spots[key]
    start, end = source.offset(spot.start), source.offset(spot.end)
    old = source.written[start:end]
    # An empty value begins right after its colon, and a block of text ends after its last line break.
    return _Edit(start, start + len(old.rstrip()), value if old else f" {value}")


def _set(source: Source, mapping: Map, key: str, value: str) -> _Edit:
    if key in mapping and key not in mapping.inherited:
        return _replaced(source, mapping, key, value)
    assert mapping.first_key
    at = source.offset(mapping.first_key)
    indent = source.written[source.written.rfind("\n", 0, at) + 1 : at]
    if not mapping.flow:
        return _Edit(at, at, f"{key}: {value}\n{' ' * len(indent)}")
    return _Edit(at, at, f'"{key}": {value},' + (" " if indent.strip() else f"\n{indent}"))


def _moved_paths(reading: Reading, destination: Path | None) -> Iterator[_Edit]:
    folder = destination and destination.absolute().parent
    if folder and folder.resolve() == reading.folder.resolve():
        return
    for entry, plugin in reading.plugins.items():
        for keys, path in named_paths(plugin.settings):
            block, key = reduce(Map.map, keys[:-1], reading.blocks[entry]), keys[-1]
            if key not in block.spots or Path(block.text(key)).is_absolute():
                continue
            moved = os.path.relpath(path.parent.resolve() / path.name, folder.resolve()) if folder else str(path)
            edit = _replaced(reading.source, block, key, _quoted(moved))
            old = reading.source.written[edit.start : edit.end]
            if old.startswith("&"):
                edit = edit._replace(text=f"{old.split()[0]} {edit.text}")
            if old and "${{" not in old and "{vault:" not in old:
                yield edit
