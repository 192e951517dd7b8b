"""The vocabulary in which a format says where its text is.

A shape reads one member of a parsed document. Whatever a format does not mention is swept for text, so a field
that a provider adds tomorrow is checked today.
"""

import re
from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

from semguard.formats.arguments import IDENTIFIER
from semguard.formats.errors import TooLarge, Unreadable
from semguard.formats.jsontext import Json
from semguard.formats.transcript import Kind, Place, Role, Speaker, Transcript, Turn, is_prose

MAX_DEPTH = 100
_LONGEST_NAME = 64

_NEVER_TEXT = re.compile(r"(?:^|_)ids?$|[a-z]Ids?$|[sS]ignature$|^encrypted|^redacted|^obfuscation$")
_LABEL = re.compile(r"(?:^|_)(?:type|role|model|object|status|name|format|reason|at)$|[a-z](?:Type|Reason)$")
_SURELY_TEXT = re.compile(r"text|delta|content|token", re.IGNORECASE)
_MEDIA = re.compile(r"data:[\w/+.;=-]{0,100};base64,[\w+/=-]*|[A-Za-z0-9+/_-]{64,}={0,2}", re.ASCII)
_BASE64_LOOK = re.compile(r"\d|AAAA|[A-Z]{2}[a-z]")


class Reading:
    """Where a walk over a document is, and the transcript that it fills."""

    __slots__ = ("block", "depth", "is_prompt", "speaker", "transcript", "whole")

    def __init__(self, transcript: Transcript, is_prompt: bool = False) -> None:
        self.transcript = transcript
        self.is_prompt = is_prompt
        self.speaker: Speaker = 0
        # Tells apart runs that share a field name, such as two tool calls.
        self.block: Hashable = None
        # Whether strings stand alone, rather than continue what came before.
        self.whole = is_prompt
        self.depth = 0

    def add(self, kind: Kind, name: Hashable, holder: Any, key: Any, arguments: bool = False) -> None:
        # Servers pass a user's "refusal" or "thinking" part to the model like any other.
        if type(self.speaker) is Turn and self.speaker.role is Role.USER and kind not in (Kind.ASIDE, Kind.UNKNOWN):
            kind = Kind.MAIN
        run = None if self.whole or name is None else (self.block, name)
        self.transcript.add((self.speaker, kind), run, holder[key], Place(holder, key), arguments)

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise TooLarge(f"the JSON is nested more than {MAX_DEPTH} deep")


Shape: TypeAlias = Callable[[Reading, Any, Any], None]


def skip(reading: Reading, holder: Any, key: Any) -> None:
    """Not text: an id, a setting, an echo of the request."""


def skipping(names: str) -> dict[str, Shape]:
    return dict.fromkeys(names.split(), skip)


def token_list(reading: Reading, holder: Any, key: Any) -> None:
    """The same text as tokens or markup, which a mask has to remove."""
    if reading.transcript.for_masking and holder[key]:
        reading.transcript.token_lists.append(Place(holder, key))


def speech(reading: Reading, holder: Any, key: Any) -> None:
    """The same text as sound, which no mask can reach."""
    reading.transcript.has_speech |= bool(holder[key])


def _each(shape: Shape, reading: Reading, items: list[Json]) -> None:
    reading.descend()
    for position in range(len(items)):
        shape(reading, items, position)
    reading.depth -= 1


def _members(value: Json) -> Any:
    return value.items() if type(value) is dict else enumerate(value)


def _is_media(value: str) -> bool:
    return len(value) > 20 and bool(_MEDIA.fullmatch(value) and _BASE64_LOOK.search(value))


@lru_cache(maxsize=1024)
def _traits_of_short(key: str) -> tuple[bool, bool, bool]:
    return bool(_NEVER_TEXT.search(key)), bool(_LABEL.search(key)), bool(_SURELY_TEXT.search(key))


def sweep(kind: Kind, prose_only: bool = False) -> Shape:
    """Every string below that is not an id, a label or media.

    Envelopes are full of one-word settings, so there only prose counts, unless the key itself suggests text.
    """

    def visit(
        reading: Reading, holder: Any, key: Any, path: tuple[Hashable, ...] = (), needs_prose: bool = prose_only
    ) -> None:
        value = holder[key]
        if type(key) is str and len(key) <= _LONGEST_NAME:
            never_text, is_label, surely_text = _traits_of_short(key)
            if never_text:
                return
            needs_prose = is_label or (prose_only and not surely_text)
        if type(value) is str:
            if value and (not needs_prose or is_prose(value) or value[0].isspace()) and not _is_media(value):
                reading.add(kind, (*path, key), holder, key)
        elif type(value) is dict or type(value) is list:
            reading.descend()
            path = (*path, key)
            for member, child in _members(value):
                if child and type(child) in (str, dict, list):
                    visit(reading, value, member, path, needs_prose)
            reading.depth -= 1

    return visit


unknown = sweep(Kind.UNKNOWN)
envelope = sweep(Kind.UNKNOWN, prose_only=True)
aside = sweep(Kind.ASIDE)


def text(kind: Kind, parts: Shape | None = None, run: str | None = None) -> Shape:
    """A string, or a list of strings and `parts`. Strings continue the run named `run`, by default their key."""
    other = parts or sweep(kind)

    def visit(reading: Reading, holder: Any, key: Any) -> None:
        value = holder[key]
        if type(value) is str:
            if value:
                reading.add(kind, run or key, holder, key)
        elif type(value) is list:
            _each(visit, reading, value)
        elif type(value) is dict:
            other(reading, holder, key)

    return visit


def values(kind: Kind) -> Shape:
    """Every string of an object whose keys are the model's or a tool's own, so that no key excuses its value."""

    def visit(reading: Reading, holder: Any, key: Any) -> None:
        value = holder[key]
        if type(value) is str:
            if value:
                reading.add(kind, None, holder, key)
        elif type(value) is dict or type(value) is list:
            reading.descend()
            for member, _ in _members(value):
                if type(member) is str and not IDENTIFIER.fullmatch(member):
                    reading.transcript.add((reading.speaker, kind), None, member, None)
                visit(reading, value, member)
            reading.depth -= 1

    return visit


_tool_values = values(Kind.TOOL_CALL)


def arguments(reading: Reading, holder: Any, key: Any) -> None:
    """A tool's arguments: an object, JSON in a string, a fragment of that, or free text."""
    if type(holder[key]) is not str:
        _tool_values(reading, holder, key)
    elif holder[key]:
        reading.add(Kind.TOOL_CALL, "arguments", holder, key, arguments=True)


@lru_cache(maxsize=1024)
def _fold_short(key: str) -> str:
    return key.casefold().replace("_", "").replace("-", "")


def fold(key: str) -> str:
    """Go servers ignore the case of keys, and Google's also take snake_case for camelCase."""
    return _fold_short(key) if len(key) <= _LONGEST_NAME else key


def member(document: Json, name: str) -> Json:
    """A member however its key is spelt, or None."""
    if type(document) is not dict:
        return None
    if name in document:
        return document[name]
    return next((value for key, value in document.items() if fold(key) == fold(name)), None)


def _refuse_second_spelling(document: dict[str, Json], name: str) -> None:
    if sum(fold(key) == fold(name) for key in document) > 1:
        raise Unreadable(f"the key '{name}' is there in two spellings, which servers read differently")


def type_of(reading: Reading, document: Json) -> str:
    if type(document) is not dict or type(name := document.get("type")) is not str:
        return ""
    if reading.is_prompt:
        _refuse_second_spelling(document, "type")
    return name


class Fields:
    """An object, or a list of them. Its `type` may hand it to another shape; members not in `table` go to `rest`."""

    def __init__(
        self,
        table: Mapping[str, Shape],
        rest: Shape = unknown,
        types: Mapping[str, Shape] | None = None,
    ) -> None:
        self.table: dict[str, Shape] = {}
        self._spellings: dict[str, str] = {}
        self._rest = rest
        self.types = dict(types or {})
        self.extend(table)

    def extend(self, table: Mapping[str, Shape]) -> None:
        self.table |= table
        self._spellings |= {fold(key): key for key in table}

    def __call__(self, reading: Reading, holder: Any, key: Any) -> None:
        value = holder[key]
        if type(value) is list:
            _each(self, reading, value)
        elif type(value) is str:
            unknown(reading, holder, key)
        elif type(value) is dict:
            if self.types and (name := type_of(reading, value)) in self.types:
                self.types[name](reading, holder, key)
                return
            reading.descend()
            table = self.table
            for name, child in value.items():
                shape = table.get(name) or self._respelt(value, name, reading.is_prompt)
                if shape is not skip and child is not None:
                    shape(reading, value, name)
            reading.depth -= 1

    def _respelt(self, document: dict[str, Json], name: str, is_prompt: bool) -> Shape:
        proper = self._spellings.get(fold(name))
        if proper is None:
            return self._rest
        if is_prompt:
            _refuse_second_spelling(document, proper)
        return self.table[proper]


def _index_of(item: Json, key: str, default: int) -> int:
    index = item.get(key) if type(item) is dict else None
    return index if type(index) is int else default


def choices(shape: Shape) -> Shape:
    """A list of alternative replies, each judged on its own."""

    def visit(reading: Reading, holder: Any, key: Any) -> None:
        items = holder[key]
        if type(items) is not list:
            shape(reading, holder, key)
            return
        outer = reading.speaker
        seen = set()
        for position, item in enumerate(items):
            index = _index_of(item, "index", position)
            label = (index, position) if index in seen else index
            reading.speaker = label if outer == 0 else (outer, label)
            seen.add(index)
            shape(reading, items, position)
        reading.speaker = outer

    return visit


def blocks(shape: Shape, *index_keys: str) -> Shape:
    """One object or a list of them, whose text continues only that of an object with the same index."""

    def read(reading: Reading, holder: Any, key: Any) -> None:
        outer = reading.block
        position = key if type(key) is int else 0
        reading.block = (outer, *(_index_of(holder[key], name, position) for name in index_keys))
        shape(reading, holder, key)
        reading.block = outer

    def visit(reading: Reading, holder: Any, key: Any) -> None:
        if type(holder[key]) is list:
            _each(read, reading, holder[key])
        else:
            read(reading, holder, key)

    return visit


def continuous(shape: Shape) -> Shape:
    """Text that runs on from block to block: a sentence can span several."""

    def visit(reading: Reading, holder: Any, key: Any) -> None:
        outer, reading.block = reading.block, None
        shape(reading, holder, key)
        reading.block = outer

    return visit


def whole(shape: Shape) -> Shape:
    """Complete strings, which often repeat what deltas have said."""

    def visit(reading: Reading, holder: Any, key: Any) -> None:
        outer, reading.whole = reading.whole, True
        shape(reading, holder, key)
        reading.whole = outer

    return visit
