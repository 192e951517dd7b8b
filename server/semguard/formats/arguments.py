"""The text in tool arguments, which arrive as JSON in a string, a fragment at a time."""

import re

_PLAIN = re.compile(r'[^"\\]+')
_BARE = re.compile(r'[^"{}\[\],:]+')
_ESCAPE = re.compile(r"\\(?:u[0-9a-fA-F]{4}|[^u])")
_UNFINISHED_ESCAPE = re.compile(r"\\(?:u[0-9a-fA-F]{0,3})?\Z")
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "b": "\b", "f": "\f"}
IDENTIFIER = re.compile(r"[$A-Za-z0-9_-]{0,64}")
_LITERAL = re.compile(r"[-+.0-9eE]{0,400}|t|tr|tru|true|f|fa|fal|fals|false|n|nu|nul|null")


class ArgumentsDecoder:
    """Gives each string value, decoded, on a line of its own.

    Models also write JSON that is broken, or is not JSON at all, and tools read it. So a key that is more than an
    identifier, and anything outside strings that is more than a literal, is text too.
    """

    __slots__ = ("_containers", "_expects_key", "_in_string", "_is_json", "_new_line", "_quiet", "_wrote", "escape")

    def __init__(self) -> None:
        self._is_json: bool | None = None
        self._containers: list[str] = []
        self._expects_key = False
        self._in_string = False
        # The start of a key or literal, kept back until it turns out to be text; None once it has.
        self._quiet: str | None = ""
        self._wrote = False
        self._new_line = False
        # An escape that the last fragment ended in the middle of.
        self.escape = ""

    @property
    def is_json(self) -> bool:
        return bool(self._is_json)

    def feed(self, fragment: str) -> str:
        if self._is_json is None:
            fragment = fragment.lstrip()
            if not fragment:
                return ""
            self._is_json = fragment[0] in '{["'
        if not self._is_json:
            return fragment
        fragment, self.escape = self.escape + fragment, ""
        output: list[str] = []
        position = 0
        while position < len(fragment):
            read = self._read_string if self._in_string else self._read_structure
            position = read(fragment, position, output)
        return "".join(output)

    def _read_string(self, fragment: str, position: int, output: list[str]) -> int:
        if fragment[position] == '"':
            self._in_string = False
            self._begin_token(quiet=True)
            return position + 1
        if match := _PLAIN.match(fragment, position):
            self._write(match[0], IDENTIFIER, output)
        elif match := _ESCAPE.match(fragment, position):
            code = match[0][1:]
            self._write(chr(int(code[1:], 16)) if code[1:] else _ESCAPED.get(code, code), IDENTIFIER, output)
        elif match := _UNFINISHED_ESCAPE.match(fragment, position):
            self.escape = match[0]
        else:
            return position + 1
        return match.end()

    def _read_structure(self, fragment: str, position: int, output: list[str]) -> int:
        if match := _BARE.match(fragment, position):
            self._write(match[0], None, output)
            return match.end()
        mark = fragment[position]
        if mark == '"':
            self._in_string = True
            self._begin_token(quiet=self._expects_key)
            self._expects_key = False
            return position + 1
        if mark in "{[":
            self._containers.append(mark)
        elif mark in "}]" and self._containers:
            self._containers.pop()
        self._expects_key = mark in "{," and self._containers[-1:] == ["{"]
        self._begin_token(quiet=True)
        return position + 1

    def _begin_token(self, quiet: bool) -> None:
        self._quiet = "" if quiet else None
        self._new_line = self._wrote

    def _write(self, text: str, not_text: re.Pattern[str] | None, output: list[str]) -> None:
        if self._quiet is not None:
            text = self._quiet + text
            if not_text is None:
                text = text.lstrip()
            if not_text.fullmatch(text) if not_text else _LITERAL.fullmatch(text.rstrip()):
                # One space stands for any number, so that indentation is never kept.
                self._quiet = text if text == text.rstrip() else text.rstrip() + " "
                return
            self._quiet = None
        output.append("\n" + text if self._new_line else text)
        self._wrote, self._new_line = True, False
