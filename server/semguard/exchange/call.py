"""What the two halves of an exchange share."""

from dataclasses import dataclass

from semguard.exchange.budget import Share
from semguard.exchange.hearing import Block
from semguard.exchange.judges import Route
from semguard.exchange.steps import Modes, Refuse
from semguard.formats.api import Api
from semguard.formats.apis.openai_chat import CHAT
from semguard.formats.errors import check_size
from semguard.formats.jsontext import dump
from semguard.telemetry.call import CallReport


@dataclass(slots=True)
class Call:
    route: Route
    report: CallReport
    share: Share
    # The proxy's own body modes; None if it does not say.
    configured: Modes | None
    # None until the call is recognised.
    api: Api | None = None
    # Only the shape of the body said so.
    api_is_guessed: bool = False
    guards_reply: bool = False
    wants_stream: bool = False
    # We asked the upstream not to stream, and owe the client a stream.
    replay: bool = False
    replay_usage: bool = False


def refusal(api: Api | None, block: Block) -> Refuse:
    return Refuse(block.status, dump((api or CHAT).error(block.status, block.message)))


def declared_length(headers: dict[str, str], limit: int) -> int | None:
    """Raises `TooLarge`, which spares the proxy from buffering a body that we would refuse."""
    length = headers.get("content-length", "")
    if not (length.isascii() and length.isdecimal() and len(length) < 20):
        return None
    check_size(int(length), limit)
    return int(length)
