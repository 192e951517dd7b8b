"""`semguard calibrate` and `semguard evaluate`."""

from semguard.errors import SemguardError


def calibrate() -> None:
    """Learn from labelled examples and write a config that is ready to serve."""
    raise SemguardError("calibrate is not built yet")


def evaluate() -> None:
    """Measure a config on labelled examples."""
    raise SemguardError("evaluate is not built yet")
