"""Why a body could not be read."""

from semguard.errors import SemguardError


class Unreadable(SemguardError):
    """The message says what was wrong and never quotes the body."""

    reason = "unreadable"


class TooLarge(Unreadable):
    reason = "too_large"
