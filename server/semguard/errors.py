"""Errors meant for the operator."""

import importlib
from types import ModuleType


class SemguardError(Exception):
    """A fault the operator can fix. Its message is shown and logged, so it holds no prompt, reply or secret."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that needs an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise SemguardError(
            f"this needs the '{extra}' extra ({error.name} is missing): "
            f"run pip install '.[{extra}]' in the semguard checkout"
        ) from None


def describe(error: BaseException) -> str:
    """Say what went wrong without quoting anything: another library's message may hold text or credentials."""
    return str(error) if isinstance(error, SemguardError) else type(error).__name__
