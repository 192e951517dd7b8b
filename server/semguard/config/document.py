"""YAML or JSON to mappings and lists that know where each of their values was written.

Every scalar but null stays text, and the field that takes it gives it a type. So `0123` is still a password,
`no` is still a rule, and a quoted number equals a bare one.
"""

import difflib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import yaml

from semguard.config.base import is_unset
from semguard.config.source import UNSET, Mark, Problem

MAX_DEPTH = 64
# Both count an alias as a copy of what it names.
MAX_VALUES = 500_000
MAX_CHARACTERS = 32 << 20

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq"))}


class Spot(NamedTuple):
    key: Mark
    start: Mark
    end: Mark


class Map(dict[str, Any]):
    """A mapping. Its readers raise a `Problem` at the right line when a value has the wrong shape."""

    def __init__(self, start: Mark | None = None, *, flow: bool = False) -> None:
        self.start, self.flow = start, flow
        self.spots: dict[str, Spot] = {}
        # The first key written between its own braces or at its own indentation.
        self.first_key: Mark | None = None
        self.inherited: set[str] = set()

    def at(self, key: str) -> Mark | None:
        return self.spots[key].key if key in self.spots else self.start

    def take(self, other: "Map", key: str) -> None:
        self[key] = other[key]
        if key in other.spots:
            self.spots[key] = other.spots[key]

    def _shaped(self, key: str, value: Any, kind: type, shape: str) -> Any:
        if isinstance(value, str):
            require_variables(value, self.at(key))
        if not isinstance(value, kind):
            raise Problem(f"{key} must be {shape}", self.at(key))
        return value

    def text(self, key: str) -> str:
        value = self.get(key)
        return "" if is_unset(value) else str(self._shaped(key, value, str, "text")).strip()

    def flag(self, key: str, default: bool) -> bool:
        value = self.text(key).lower()
        if value not in ("", "true", "yes", "on", "1", "t", "y", "false", "no", "off", "0", "f", "n"):
            raise Problem(f"{key} must be true or false", self.at(key))
        return value in ("true", "yes", "on", "1", "t", "y") if value else default

    def map(self, key: str) -> "Map":
        value = self.get(key)
        found: Map = Map(self.at(key)) if is_unset(value) else self._shaped(key, value, Map, "a mapping of keys")
        return found

    def _items(self, key: str, kind: type, shape: str) -> list[Any]:
        value = self.get(key)
        items = [] if is_unset(value) else self._shaped(key, value, list, shape)
        return [self._shaped(key, item, kind, shape) for item in items]

    def maps(self, key: str) -> list["Map"]:
        return self._items(key, Map, "a list of mappings, each starting with '- '")

    def texts(self, key: str) -> list[str]:
        return [item.strip() for item in self._items(key, str, "a list of text")]

    def allow_only(self, known: Collection[str]) -> None:
        for key in self:
            if key not in known:
                raise Problem(unknown_key(key, known), self.at(key))


class Seq(list[Any]):
    def __init__(self) -> None:
        self.spots: dict[int, Spot] = {}


def require_variables(text: str, at: Mark | None) -> None:
    if unset := UNSET.search(text):
        raise Problem(f"the environment variable {unset[1]} is not set", at)


def shown(key: str) -> str:
    """A slip such as `password:abc` makes a key of a secret, so only the leading name is shown."""
    name = re.split(r"[^\w./-]", key.strip(), maxsplit=1)[0][:40]
    return name if name == key else f"{name}..."


def nearest(word: str, known: Collection[str], cutoff: float = 0.7) -> str | None:
    by_lower_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(word[:80].strip().lower(), by_lower_case, 1, cutoff)
    return by_lower_case[close[0]] if close else None


def unknown_key(key: str, known: Collection[str]) -> str:
    if unset := UNSET.search(key):
        return f"the environment variable {unset[1]} is not set"
    if key.startswith(("\xa0", "\u3000", "\u200b")):
        return "this line is indented with a no-break or other special space; use plain spaces"
    guess = nearest(key, known)
    advice = f"did you mean '{guess}'?" if guess else f"the keys here are {', '.join(sorted(known))}"
    return f"unknown key '{shown(key)}'; {advice}"


def merged(base: Map, over: Map) -> Map:
    """A deep merge in which what `over` sets wins."""
    result = Map(over.start or base.start)
    for key in base:
        result.take(base, key)
    for key, value in over.items():
        if key not in base or value is not None:
            result.take(over, key)
        if isinstance(value, Map) and isinstance(base.get(key), Map):
            result[key] = merged(base[key], value)
    return result


def maps_within(value: Any) -> Iterator[Map]:
    if isinstance(value, Map):
        yield value
    if isinstance(value, Map | Seq):
        for child in value.values() if isinstance(value, Map) else value:
            yield from maps_within(child)


def count_values(value: Any) -> int:
    if not isinstance(value, Map | Seq):
        return 1
    return 1 + sum(map(count_values, value.values() if isinstance(value, Map) else value))


@dataclass
class _Anchored:
    value: Any
    values: int
    characters: int
    depth: int


class _Builder:
    """Builds from the parser's events, so that every limit holds before the memory is spent."""

    def __init__(self, text: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, _LOADER)
        self._anchors: dict[str, _Anchored] = {}
        self._values = self._characters = self._deepest = 0

    def documents(self) -> list[Any]:
        starts = (event for event in self._events if isinstance(event, yaml.DocumentStartEvent))
        return [self._value(next(self._events), 0) for _ in starts]

    def _count(self, event: Any, values: int, characters: int, depth: int) -> None:
        self._values += values
        self._characters += characters
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise Problem(f"nested more than {MAX_DEPTH} levels deep", event.start_mark)
        if self._values > MAX_VALUES or self._characters > MAX_CHARACTERS:
            limits = f"{MAX_VALUES:,} values or {MAX_CHARACTERS >> 20} MiB of text"
            raise Problem(f"more than the limit of {limits}, counting each alias as a copy", event.start_mark)

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            named = self._anchors.get(event.anchor or "")
            if named is None:
                raise Problem("this alias names no earlier anchor; quote text that starts with *", event.start_mark)
            self._count(event, named.values, named.characters, depth + named.depth)
            return named.value
        if event.anchor is None:
            return self._written(event, depth)
        values, characters, deepest = self._values, self._characters, self._deepest
        self._deepest = depth
        value = self._written(event, depth)
        size = self._values - values, self._characters - characters, self._deepest - depth
        self._anchors[event.anchor] = _Anchored(value, *size)
        self._deepest = max(self._deepest, deepest)
        return value

    def _written(self, event: Any, depth: int) -> Any:
        if event.tag not in _TAGS:
            advice = 'quote text that starts with !, and write a variable as ${{ env "DECK_NAME" }}'
            raise Problem(f"YAML tags are not supported; {advice}", event.start_mark)
        if isinstance(event, yaml.ScalarEvent):
            self._count(event, 1, len(event.value), depth)
            is_null = not event.style and event.value in _NULLS and event.tag != "tag:yaml.org,2002:str"
            return None if is_null else event.value
        self._count(event, 1, 0, depth)
        return self._mapping(event, depth) if isinstance(event, yaml.MappingStartEvent) else self._sequence(depth)

    def _sequence(self, depth: int) -> Seq:
        items = Seq()
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.spots[len(items)] = Spot(event.start_mark, event.start_mark, event.end_mark)
            items.append(self._value(event, depth + 1))
        return items

    def _mapping(self, start: Any, depth: int) -> Map:
        mapping = Map(start.start_mark, flow=bool(start.flow_style))
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key, at = self._value(event, depth + 1), event.start_mark
            if not isinstance(key, str | None):
                raise Problem("a key must be text; quote a value that starts with { or [", at)
            key = (key or "").strip(" ")
            if key in mapping:
                raise Problem(f"duplicate key '{shown(key)}'; keep one, or join the two", at)
            event = next(self._events)
            mapping.first_key = mapping.first_key or at
            mapping.spots[key] = Spot(at, event.start_mark, event.end_mark)
            mapping[key] = self._value(event, depth + 1)
        if "<<" in mapping:
            _inherit(mapping)
        return mapping


def _inherit(mapping: Map) -> None:
    parents = mapping.pop("<<")
    for parent in parents if isinstance(parents, Seq) else [parents]:
        if not isinstance(parent, Map):
            raise Problem("<< must name a mapping or a list of mappings", mapping.at("<<"))
        for key in parent:
            if key not in mapping:
                mapping.take(parent, key)
                mapping.inherited.add(key)


def _syntax_advice(problem: str, lines: list[str]) -> str:
    """`lines` are the one that the parser stopped on and the one before."""
    if "depth" in problem:
        return f"it is nested more than {MAX_DEPTH} levels deep"
    if any(line.startswith("```") for line in lines):
        return "remove the ``` lines around the config"
    if any(re.search(r"(^|[:-])\s*[\xa0\u3000]", line[:200]) for line in lines):
        return "a no-break or other special space is on this line or the one before; use plain spaces"
    if any(line.lstrip().startswith(("//", "/*")) for line in lines):
        return "a comment starts with #"
    if "cannot start any token" in problem or "tab" in problem:
        return "indent with spaces, not tabs, and quote text that starts with @, % or `"
    if "escape" in problem or "hexdecimal" in problem:
        return "inside double quotes a backslash starts an escape, so use single quotes"
    return "check the indentation and brackets, and quote text that holds ': ', in variables' values too"


def parse(text: str) -> list[Any]:
    """Each document of the text."""
    try:
        return _Builder(text).documents()
    except yaml.MarkedYAMLError as error:
        problem = error.problem or "syntax error"
        # An unclosed quote or a key with no colon is noticed only on a later line.
        at = error.context_mark if "scanning" in (error.context or "") and error.context_mark else error.problem_mark
        lines = text.split("\n")[max(at.line - 1, 0) : at.line + 1] if at else []
        raise Problem(f"not valid YAML or JSON ({problem}); {_syntax_advice(problem, lines)}", at) from None
    except (yaml.YAMLError, UnicodeError):
        control = re.search("[\0-\x08\x0b-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]", text)
        at = control and yaml.Mark("", 0, text.count("\n", 0, control.start()), 0, None, 0)
        raise Problem("this is not text, or holds a control character; save it as UTF-8 YAML or JSON", at) from None
