"""What an exchange tells the proxy to do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, TypeAlias


class BodyMode(Enum):
    NONE = auto()
    STREAMED = auto()
    BUFFERED = auto()
    # Partial buffering and full duplex.
    UNSUPPORTED = auto()


class Modes(NamedTuple):
    request: BodyMode
    response: BodyMode
    response_headers: bool = True


@dataclass(frozen=True, slots=True)
class Forward:
    # What to send in place of the chunk: None leaves it as it is, and b"" holds it back.
    body: bytes | None = None
    set_headers: Mapping[str, str] = field(default_factory=dict)
    remove_headers: tuple[str, ...] = ()
    # Have the proxy pick the route again.
    reroute: bool = False
    # What to send us from here on. The proxy may ignore it.
    modes: Modes | None = None


@dataclass(frozen=True, slots=True)
class Refuse:
    """Answer the client in the upstream's place."""

    status: int
    body: bytes


Step: TypeAlias = Forward | Refuse

UNCHANGED = Forward()
HOLD = Forward(b"")


def replaced(body: bytes, content_type: str | None = None) -> Forward:
    """A new, unencoded body for a message whose headers the proxy still holds."""
    headers = {"content-length": str(len(body))} | ({"content-type": content_type} if content_type else {})
    return Forward(body, headers, ("content-encoding",))
