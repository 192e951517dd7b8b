"""Whether a call is on a Kong route.

A call is read twice: as it was sent, and as the most forgiving server would take it. It may be on a route if
either reading matches, and is surely on it only if both do. Guards apply on "maybe"; they are lifted only on "surely".
"""

import re
import warnings
from dataclasses import dataclass
from enum import IntEnum
from urllib.parse import unquote

from semguard.paths import normalise_path

_ANY_DOT = re.compile(r"\.|%2e", re.IGNORECASE)
_DISGUISED_SLASH = re.compile(r"%2f|%5c|\\", re.IGNORECASE)


class Match(IntEnum):
    NO = 0
    MAYBE = 1
    SURELY = 2


def _split_port(host: str) -> tuple[str, str]:
    name, colon, port = host.lower().rpartition(":")
    return (name, port) if colon and not port.endswith("]") else (port, "")


def _normalised_but_for(path: str, spellings: re.Pattern[str], character: str) -> str:
    """NUL, which no path holds, stands in for the character meanwhile."""
    return normalise_path(spellings.sub("\0", path)).replace("\0", character)


class Call:
    def __init__(self, host: str, path: str) -> None:
        self.host, self.port = _split_port(host)
        self.loose_host = unquote(self.host).lower().rpartition("@")[2].strip().rstrip(".")
        self.path = path
        # A server may also decode a path without resolving its dots, or resolve them before decoding its slashes.
        self.loose_paths = {
            normalise_path(path),
            _normalised_but_for(path, _ANY_DOT, "."),
            _normalised_but_for(path, _DISGUISED_SLASH, "/"),
        }


@dataclass(frozen=True)
class HostPattern:
    name: str
    port: str

    @classmethod
    def of(cls, written: str) -> "HostPattern":
        """Raises `ValueError` for a wildcard that Kong would refuse."""
        name, port = _split_port(written)
        if "*" in (name[2:] if name.startswith("*.") else name.removesuffix(".*")):
            raise ValueError(written)
        return cls(name.rstrip("."), port)

    def _names(self, host: str) -> bool:
        if self.name.startswith("*"):
            return host.endswith(self.name[1:])
        return host.startswith(self.name[:-1]) if self.name.endswith("*") else host == self.name

    def match(self, call: Call) -> Match:
        on_port = self.port in ("", call.port) or (not call.port and self.port in ("80", "443"))
        literal, loose = self._names(call.host), self._names(call.loose_host)
        return Match.SURELY if literal and loose and on_port else Match(literal or loose)


class PathPrefix:
    def __init__(self, written: str) -> None:
        self._literal = written
        normal = normalise_path(written)
        self._loose = normal + "/" if written.endswith("/") and normal != "/" else normal

    def match(self, call: Call) -> Match:
        literal = call.path.startswith(self._literal)
        loose = [(path + "/").startswith(self._loose) for path in call.loose_paths]
        return Match.SURELY if literal and all(loose) else Match(literal or any(loose))


class PathRegex:
    def __init__(self, written: str) -> None:
        """Raises `ValueError` for a pattern that Python would refuse, or read differently from Kong."""
        pattern = re.sub(r"(?<!\\)\(\?<(?=\w)", "(?P<", written)
        if "[:" in pattern and re.search(r"\[:\^?[a-z]+:\]", pattern):
            raise ValueError(written)
        # Calls are decoded before the loose comparison, so the pattern is too.
        decoded = re.sub("(?:%[0-9a-fA-F]{2})+", lambda escapes: re.escape(unquote(escapes[0])), pattern)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._literal, self._loose = re.compile(pattern), re.compile(decoded, re.IGNORECASE | re.DOTALL)
        except (re.error, RecursionError, OverflowError):
            raise ValueError(written) from None

    def match(self, call: Call) -> Match:
        literal = bool(self._literal.match(call.path))
        loose = [bool(self._loose.match(path) or self._loose.match(path + "/")) for path in call.loose_paths]
        return Match.SURELY if literal and all(loose) else Match(literal or any(loose))
