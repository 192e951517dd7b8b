"""Works out which characters Bedrock masked: it returns the masked text and what it matched, but no positions."""

import re
from collections.abc import Iterable, Sequence

from semguard.guards.base import Mask
from semguard.guards.bedrock.blocks import OVERLAP_CHARACTERS, Block

# An entity's type or a regex's name, in braces.
PLACEHOLDER = re.compile(r"(\{[^{}]{1,100}\})")
_MAX_READINGS = 16


class UncertainMaskError(Exception):
    """The message says why, without any text."""


def masks_of_call(blocks: Sequence[Block], outputs: Sequence[str], matches: frozenset[str]) -> list[Mask]:
    """The masks that turn each block into its output."""
    if len(outputs) != len(blocks):
        raise UncertainMaskError("Bedrock's outputs do not pair with the texts sent")
    masks, hidden = [], set()
    for block, output in zip(blocks, outputs, strict=True):
        spans = align(block.value, output, matches)
        if spans is None:
            raise UncertainMaskError("Bedrock's output is not the text with its findings replaced")
        for start, end, replacement in spans:
            on_cut = (start == 0 and block.start > 0) or (end == len(block.value) and not block.is_last)
            if on_cut and end - start >= OVERLAP_CHARACTERS // 2:
                raise UncertainMaskError("a finding runs on beyond the overlap of two parts of a long text")
            hidden.add(block.value[start:end])
            masks.append(Mask(block.text, block.start + start, block.start + end, replacement))
    # One finding may lie inside another, as a name does in an address.
    joined = "\0".join(hidden)
    if not masks or any(match not in joined for match in matches - hidden):
        raise UncertainMaskError("Bedrock's output leaves one of its findings unmasked")
    return masks


def merge(masks: Iterable[Mask]) -> tuple[Mask, ...]:
    """Where blocks overlap a finding is reported twice, and perhaps cut short in one of them."""
    merged: list[Mask] = []
    for mask in sorted(masks, key=lambda mask: (mask.text, mask.start, -mask.end)):
        if not merged or mask.text != merged[-1].text or mask.start >= merged[-1].end:
            merged.append(mask)
        elif mask.end > merged[-1].end:
            raise UncertainMaskError("two parts of a long text disagree about a finding")
    return tuple(merged)


def align(text: str, output: str, matches: frozenset[str]) -> list[tuple[int, int, str]] | None:
    """The (start, end, replacement) spans that make `output` of `text` by replacing only `matches`, if there are any.

    Braces in the output may be the text's own, and one match may begin like another, so several readings can be open
    at once. Each is known by how far into the text it has come.
    """
    first, *rest = PLACEHOLDER.split(output if text.endswith("\n") else output.removesuffix("\n"))
    lengths = {len(match) for match in matches if match}
    readings = [len(first)] if text.startswith(first) else []
    steps: list[tuple[str, dict[int, tuple[int, int]]]] = []
    for placeholder, literal in zip(rest[::2], rest[1::2], strict=True):
        reached: dict[int, tuple[int, int]] = {}
        for start in readings:
            ends = [start + length for length in lengths if text[start : start + length] in matches]
            if text.startswith(placeholder, start):
                ends.append(start + len(placeholder))
            reached |= {end + len(literal): (start, end) for end in ends if text.startswith(literal, end)}
        readings = list(reached)
        if not 0 < len(readings) <= _MAX_READINGS:
            return None
        steps.append((placeholder, reached))
    if len(text) not in readings:
        return None
    spans, position = [], len(text)
    for placeholder, reached in reversed(steps):
        position, end = reached[position]
        if text[position:end] != placeholder:
            spans.append((position, end, placeholder))
    return spans[::-1]
