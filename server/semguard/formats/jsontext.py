"""JSON as clients read it: lenient where they all agree, and refused where they differ."""

import json
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from semguard.formats.errors import TooLarge, Unreadable

Json: TypeAlias = Any

BOM = b"\xef\xbb\xbf"
MAX_VALUES = 1_000_000

_SPACE = re.compile(r"[ \t\r\n]*")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
# Python refuses to convert much longer integers, and no check needs their value.
_MAX_INTEGER_DIGITS = 4000


def _object(members: list[tuple[str, Json]]) -> dict[str, Json]:
    document = dict(members)
    if len(document) != len(members) and any(document[key] != value for key, value in members):
        raise Unreadable("a JSON object has a duplicate key, which parsers read differently")
    return document


def _integer(digits: str) -> float:
    return int(digits) if len(digits) < _MAX_INTEGER_DIGITS else float(digits)


_DECODER = json.JSONDecoder(object_pairs_hook=_object, strict=False)
_HUGE_INTEGER_DECODER = json.JSONDecoder(object_pairs_hook=_object, strict=False, parse_int=_integer)


def _value_at(text: str, start: int) -> tuple[Json, int]:
    try:
        try:
            return _DECODER.raw_decode(text, start)
        except json.JSONDecodeError:
            raise
        except ValueError:
            return _HUGE_INTEGER_DECODER.raw_decode(text, start)
    except json.JSONDecodeError as error:
        raise Unreadable(f"the JSON is malformed or cut off at character {error.pos}") from None
    except RecursionError:
        raise TooLarge("the JSON is nested too deeply") from None


def _skip_space(text: str, start: int) -> int:
    match = _SPACE.match(text, start)
    return match.end() if match else start


def _count_marks(data: bytes) -> int:
    return data.count(b",") + data.count(b"[") + data.count(b"{")


def _refuse_too_many_values(data: bytes) -> None:
    """Parsed values take far more memory than their bytes, so count them first."""
    if len(data) <= MAX_VALUES:
        return
    excess = _count_marks(data) - MAX_VALUES
    for strings, string in enumerate(_STRING.finditer(data)):
        if excess <= 0 or strings > 2 * MAX_VALUES:
            break
        if string.end() - string.start() > 64:
            excess -= _count_marks(string[0])
    if excess > 0:
        raise TooLarge(f"the JSON has more than {MAX_VALUES} values")


def _decode(data: bytes) -> str:
    return data.removeprefix(BOM).decode("utf-8", "surrogateescape")


def parse_all(data: bytes) -> list[Json]:
    """Every value in a run of JSON values."""
    _refuse_too_many_values(data)
    text = _decode(data)
    values = []
    position = _skip_space(text, 0)
    while position < len(text):
        value, position = _value_at(text, position)
        values.append(value)
        if len(values) > MAX_VALUES:
            raise TooLarge(f"the JSON has more than {MAX_VALUES} values")
        position = _skip_space(text, position)
    return values


def parse(data: bytes) -> Json:
    values = parse_all(data)
    if len(values) != 1:
        raise Unreadable("the body is not one JSON value")
    return values[0]


def dump(value: Json) -> bytes:
    # Escaped to ASCII: half a surrogate pair survives, and no client splits a line at U+2028.
    return json.dumps(value, separators=(",", ":")).encode()


def edit_members(data: bytes, replace: Mapping[str, Json], drop: Collection[str]) -> bytes:
    """Change top-level members of an object that `parse` accepted, and keep the others byte for byte."""
    text = _decode(data)
    members = []
    start = opening = text.index("{") + 1
    while text[key_start := _skip_space(text, start)] != "}":
        key, position = _value_at(text, key_start)
        value_start = _skip_space(text, text.index(":", position) + 1)
        _, value_end = _value_at(text, value_start)
        end = _skip_space(text, value_end)
        if key in replace:
            members.append(text[start:value_start] + dump(replace[key]).decode() + text[value_end:end])
        elif key not in drop:
            members.append(text[start:end])
        start = end + (text[end] == ",")
    return (text[:opening] + ",".join(members) + text[start:]).encode("utf-8", "surrogateescape")


def is_whole_object(data: bytes) -> bool:
    if not data.rstrip().endswith(b"}"):
        return False
    try:
        parse(data)
    except Unreadable:
        return False
    return True
