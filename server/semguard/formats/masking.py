"""Writes masked text back into parsed documents, or says that it cannot."""

import json
import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from semguard.errors import SemguardError
from semguard.formats.arguments import ArgumentsDecoder
from semguard.formats.transcript import Group, Kind, Run, Transcript, well_formed


class Edit(NamedTuple):
    start: int
    end: int
    replacement: str


class CannotMask(SemguardError):
    pass


def apply_masks(transcript: Transcript, edits: Mapping[Group, Sequence[Edit]]) -> None:
    """Positions count in each group's text. The documents change; the transcript is stale afterwards."""
    if transcript.has_speech:
        raise CannotMask("the reply's audio says the masked text")
    secrets: set[str] = set()
    quotes = []
    for group in transcript.groups:
        distinct = transcript.runs_by_text(group)
        by_text = _split(edits.get(group, ()), [len(text) for text in distinct], gap=1)
        for (text, runs), own in zip(distinct.items(), by_text, strict=True):
            secrets.update(text[start:end] for start, end, _ in own)
            for run in runs if own else ():
                # A copy may be of the text as it stood earlier in the stream.
                length = len(run.text)
                if within := [edit._replace(end=min(edit.end, length)) for edit in own if edit.start < length]:
                    _rewrite(run, within)
            if group[1] in (Kind.ASIDE, Kind.UNKNOWN) and not transcript.turns:
                quotes.append(_edited(text, own))
    # A citation or trace quotes the answer without its context, where the guardrail may not spot the same value.
    if quotes and secrets:
        survivor = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, secrets))})(?!\w)")
        if any(map(survivor.search, quotes)):
            raise CannotMask("the masked text is quoted elsewhere in the reply")
    for holder, key in transcript.token_lists:
        holder[key] = [] if type(holder[key]) is list else None


def _split(edits: Sequence[Edit], lengths: Sequence[int], gap: int) -> list[list[Edit]]:
    """Share edits out among consecutive strings. One that spans several goes in the first, unless gaps part them."""
    starts = [0, *accumulate(length + gap for length in lengths)]
    shares: list[list[Edit]] = [[] for _ in lengths]
    previous_end = 0
    for start, end, replacement in sorted(edits):
        if not previous_end <= start < end <= starts[-1] - gap:
            raise CannotMask("a mask overlaps another or lies outside the text")
        previous_end = end
        index = bisect_right(starts, start) - 1
        if gap and end > starts[index] + lengths[index]:
            raise CannotMask("a mask spans two separate texts")
        while index < len(lengths) and starts[index] < end:
            offset = starts[index]
            shares[index].append(Edit(max(start - offset, 0), min(end - offset, lengths[index]), replacement))
            index, replacement = index + 1, ""
    return shares


def _edited(text: str, edits: Sequence[Edit]) -> str:
    pieces, position = [], 0
    for start, end, replacement in edits:
        pieces += [text[position:start], replacement]
        position = end
    return "".join(pieces) + text[position:]


def _rewrite(run: Run, edits: Sequence[Edit]) -> None:
    places = [place for place in run.places if place]
    if not places or len(places) != len(run.places):
        raise CannotMask("the masked text is a key or a comment")
    fragments = [holder[key] for holder, key in places]
    if run.decoder:
        source = "".join(fragments)
        expected = _edited(run.text, edits)
        edits = _edits_in_source(source, edits)
        if well_formed(ArgumentsDecoder().feed(_edited(source, edits))) != expected:
            raise CannotMask("the masked text has no certain place in the tool arguments")
    shares = _split(edits, [len(fragment) for fragment in fragments], gap=0)
    for (holder, key), fragment, share in zip(places, fragments, shares, strict=True):
        holder[key] = _edited(fragment, share)


def _edits_in_source(source: str, edits: Sequence[Edit]) -> list[Edit]:
    """The same edits, for tool arguments as they were written: quoted and escaped."""
    decoder = ArgumentsDecoder()
    spans = []
    for position, character in enumerate(source):
        start = position - len(decoder.escape)
        spans += [(start, position + 1)] * len(decoder.feed(character))
    if edits[-1].end > len(spans):
        raise CannotMask("the masked text has no certain place in the tool arguments")
    placed = [Edit(spans[start][0], spans[end - 1][1], replacement) for start, end, replacement in edits]
    if not decoder.is_json:
        return placed
    if any('"' in re.sub(r"\\.", "", source[start:end]) for start, end, _ in placed):
        raise CannotMask("a mask spans two values of the tool arguments")
    return [edit._replace(replacement=json.dumps(edit.replacement)[1:-1]) for edit in placed]
