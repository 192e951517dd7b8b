"""Texts laid out as the content blocks of ApplyGuardrail calls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

UNIT_CHARACTERS = 1000
# The quota for one call in the regions where it is smallest.
CALL_UNITS = 25
# Neighbouring blocks of one text share between half of this and all of it, so a phrase on the cut is whole in one.
OVERLAP_CHARACTERS = 1000


@dataclass(frozen=True, slots=True)
class Block:
    """`value` starts at character `start` of the text at position `text`."""

    text: int
    start: int
    value: str
    # False where the text carries on in the next block.
    is_last: bool


def plan_calls(texts: Sequence[str]) -> list[list[Block]]:
    calls: list[list[Block]] = []
    room = 0
    for index, text in enumerate(texts):
        for block in _blocks(index, text):
            # AWS does not say whether it rounds up each block or their sum, so assume the dearer.
            units = -(-_length(block.value) // UNIT_CHARACTERS)
            if units > room:
                calls.append([])
                room = CALL_UNITS
            calls[-1].append(block)
            room -= units
    return calls


def _blocks(index: int, text: str) -> Iterator[Block]:
    start, limit, slack = 0, CALL_UNITS * UNIT_CHARACTERS, OVERLAP_CHARACTERS // 2
    while True:
        end = min(start + limit, len(text))
        while (excess := _length(text[start:end]) - limit) > 0:
            end -= (excess + 1) // 2
        is_last = end == len(text)
        if not is_last:
            end = _word_edge(text, end - slack, end)
        if not text[start:end].isspace():
            yield Block(index, start, text[start:end], is_last)
        if is_last:
            return
        start = _word_edge(text, end - OVERLAP_CHARACTERS, end - slack)


def _word_edge(text: str, earliest: int, latest: int) -> int:
    """Half a word can be another word, and half an address can be another address."""
    edge = max(text.rfind(" ", earliest, latest), text.rfind("\n", earliest, latest))
    return latest if edge < 0 else edge


def _length(text: str) -> int:
    """In UTF-16 units, the larger of the two things that AWS may mean by characters."""
    return len(text) if text.isascii() else len(text.encode("utf-16-le")) // 2
