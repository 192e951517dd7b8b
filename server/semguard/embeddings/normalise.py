"""Removes the differences in spelling and markup that should not change a verdict."""

import unicodedata


def normalise(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
