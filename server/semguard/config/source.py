"""A config's text with decK's `${{ env }}` expressions filled in, and the way back to the text as written."""

import json
import os
import re
from bisect import bisect_right
from functools import cached_property
from typing import Protocol

from semguard.config.files import MAX_FILE_BYTES

_EXPRESSION = r"^[ \t]*#.*$|\$\{\{(?P<expression>.{0,200}?)\}\}"
# JSON writes a character beyond U+FFFF as two escapes and some control characters bare; YAML refuses both.
_JSON_ONLY = r"\\\\|(?P<json>\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}|[\x7f-\x9f\u2028\u2029])"
_ENV = re.compile(r'-?\s*env\s+\\?["`](\w+)\\?["`]\s*((?:\|\s*(?:toBool|toInt|toFloat|indent\s+\d{1,3})\s*)*)-?')
_FILTERS = {
    "toBool": ("1|0|t|f|true|false", "true or false"),
    "toInt": (r"[-+]?\d+", "a whole number"),
    "toFloat": (r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", "a number"),
}
_LINE_BREAK = re.compile("[\n\x85\u2028\u2029]")
# Stands for a variable that is not set, which matters only if the guards need that value.
UNSET = re.compile("\ue000(\\w+)\ue001")


class Mark(Protocol):
    """A place in the filled-in text, counted from zero as the YAML parser does."""

    @property
    def line(self) -> int: ...

    @property
    def column(self) -> int: ...


class Problem(Exception):
    """Something wrong at a place in the file. Its message quotes no value, since any value may be a secret."""

    def __init__(self, message: str, at: Mark | int | None = None) -> None:
        super().__init__(message)
        self.message = message
        # A mark, or an offset in the text as written.
        self.at = at


def _evaluate(expression: str, offset: int) -> str:
    parsed = _ENV.fullmatch(expression.strip())
    if not parsed:
        raise Problem('write this as ${{ env "DECK_NAME" }}; the filters are toBool, toInt, toFloat and indent', offset)
    name, filters = parsed.groups()
    if not name.startswith("DECK_"):
        raise Problem(f"decK variables start with DECK_: rename {name}, or use {{vault://env/{name}}}", offset)
    if name not in os.environ:
        return f"\ue000{name}\ue001"
    value = os.environ[name].replace("\r\n", "\n").replace("\r", "\n")
    for function, *arguments in (each.split() for each in filters.split("|")[1:]):
        if function == "indent":
            value = value.replace("\n", "\n" + " " * int(arguments[0]))
        elif not re.fullmatch(_FILTERS[function][0], value.strip(), re.IGNORECASE):
            raise Problem(f"{function} needs {name} to be {_FILTERS[function][1]}", offset)
    return value


class Source:
    def __init__(self, text: str) -> None:
        # DOS editors end a file with Ctrl-Z.
        self.written = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        self.filled = self.written
        # Each replacement's start and end in the filled text, then in the written text.
        self._swaps = [(0, 0, 0, 0)]

    def fill(self, *, variables: bool = True) -> None:
        patterns = [_EXPRESSION] if variables and "${{" in self.written else []
        if self.written.lstrip().startswith(("{", "[")):
            patterns.append(_JSON_ONLY)
        if patterns:
            self.filled = re.sub("|".join(patterns), self._replace, self.written, flags=re.MULTILINE)

    def _replace(self, found: re.Match[str]) -> str:
        if found.lastgroup == "expression":
            value = _evaluate(found["expression"], found.start())
        elif found.lastgroup == "json":
            value = "\\U{:08x}".format(ord(json.loads(f'"{found[0]}"')))
        else:
            return found[0]
        _, filled_end, _, written_end = self._swaps[-1]
        start = filled_end + found.start() - written_end
        if start + len(value) > 2 * MAX_FILE_BYTES:
            raise Problem("the variables make this file too large", found.start())
        self._swaps.append((start, start + len(value), *found.span()))
        return value

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *(found.end() for found in _LINE_BREAK.finditer(self.filled))]

    def _filled_offset(self, mark: Mark) -> int:
        return self._line_starts[mark.line] + mark.column if mark.line < len(self._line_starts) else len(self.filled)

    def offset(self, mark: Mark) -> int:
        """Where a mark is in the written text; for one inside a variable's value, the expression's start."""
        offset = self._filled_offset(mark)
        _, end, written_start, written_end = self._swaps[bisect_right(self._swaps, offset, key=lambda s: s[0]) - 1]
        return written_start if offset < end else written_end + offset - end

    def line(self, at: Mark | int) -> int:
        return self.written.count("\n", 0, at if isinstance(at, int) else self.offset(at)) + 1
