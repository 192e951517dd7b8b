"""Why a body could not be read."""

from semguard.errors import SemguardError


class Unreadable(SemguardError):
    """The message says what was wrong and never quotes the body."""

    reason = "unreadable"


class TooLarge(Unreadable):
    reason = "too_large"


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLarge(f"the body is over the limit of {limit} bytes")
