"""What every guard takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol


class Side(StrEnum):
    PROMPT = "prompt"
    RESPONSE = "response"


class Outcome(StrEnum):
    ALLOWED = "allowed"
    BLOCKED = "blocked"
    UNCHECKED = "unchecked"
    FAILED = "failed"


# Reasons become log fields and metric labels, so they are constants and never hold text.
DENY_MATCH = "deny_match"
NO_ALLOW_MATCH = "no_allow_match"
GUARDRAIL_INTERVENED = "guardrail_intervened"
MASKED = "masked"


@dataclass(frozen=True, slots=True)
class Text:
    """One piece of text, judged apart from the others. It is never blank and has no lone surrogates."""

    value: str
    needs_allow: bool = True
    # For a window of a stream, how many characters the text has so far. 0 for a whole text.
    streamed: int = 0


@dataclass(frozen=True, slots=True)
class Mask:
    """Replace characters `start:end` of the text at position `text` among those checked."""

    text: int
    start: int
    end: int
    replacement: str


@dataclass(frozen=True, slots=True)
class Verdict:
    outcome: Outcome
    reason: str = ""
    # The rule that decided, or the nearest one, by a name that is safe to log.
    rule: str | None = None
    score: float | None = None
    # Users' text: logged only where the operator opts in.
    passage: str | None = None
    # What the client is told in place of the bland default.
    message: str | None = None
    # For the operator; holds no text or secret.
    detail: str | None = None
    # An allowed verdict with masks holds only if every one of them is written back.
    masks: tuple[Mask, ...] = ()


ALLOWED = Verdict(Outcome.ALLOWED)


class Guard(Protocol):
    async def start(self) -> None:
        """Get ready to check, or raise `SemguardError`. May be called again after a failure."""

    async def check(self, texts: Sequence[Text], side: Side) -> Verdict:
        """Allow or block the texts as a whole, and raise if any could not be judged.

        A deny match in any text wins over a missing allow match. The caller applies the deadline.
        """

    async def close(self) -> None: ...
