"""One spelling for all the ways to write a request's path."""

import re
from urllib.parse import unquote

# Nothing to decode, drop or resolve: the usual case.
_PLAIN = re.compile(r"(?:/[\w:@-][\w:@.-]*)+").fullmatch
# Each proxy on the way may decode once more.
_DECODING_ROUNDS = 3


def without_query(raw: str) -> str:
    return raw.partition("?")[0].partition("#")[0]


def normalise_path(raw: str) -> str:
    """The path as the most forgiving server would read it: `/V1//a/../Chat%2F;x?y` is `/v1/chat`."""
    path = without_query(raw)
    if _PLAIN(path):
        return path.lower()
    for _ in range(_DECODING_ROUNDS):
        path = unquote(path)
    segments: list[str] = []
    for written in path.replace("\\", "/").lower().split("/"):
        segment = written.partition(";")[0]
        if segment == "..":
            del segments[-1:]
        elif segment not in ("", "."):
            segments.append(segment)
    return "/" + "/".join(segments)
