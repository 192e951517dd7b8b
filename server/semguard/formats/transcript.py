"""The text found in one body, grouped as it is judged."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

from semguard.formats.arguments import ArgumentsDecoder
from semguard.formats.errors import TooLarge

MAX_SPEAKERS = 10_000
MAX_RUNS = 100_000
MAX_ARGUMENT_MARKS = 1_000_000

_SURROGATE = re.compile("[\ud800-\udfff]")
_PROSE = re.compile(r"\S\s+\S|[^\x00-\x7f]")


class Kind(Enum):
    # An answer, or what a message of the prompt says.
    MAIN = auto()
    REFUSAL = auto()
    REASONING = auto()
    TOOL_CALL = auto()
    # Tool results, citations and traces.
    ASIDE = auto()
    # Text in a field, block or event that no format lists.
    UNKNOWN = auto()


class Role(Enum):
    USER = auto()
    SYSTEM = auto()
    OTHER = auto()


@dataclass(frozen=True, slots=True, eq=False)
class Turn:
    """One message of a prompt."""

    role: Role
    # The conversation that it is part of; a batch has several. None for one that can only be history.
    thread: Hashable


# A turn of a prompt, or the index of one choice in a reply.
Speaker: TypeAlias = Hashable
Group: TypeAlias = tuple[Speaker, Kind]


class Place(NamedTuple):
    """Where a string is in a parsed document."""

    holder: Any
    key: str | int


def is_prose(text: str) -> bool:
    """Whether it is more than one ASCII word, as ids and enum values are not."""
    return _PROSE.search(text) is not None


def well_formed(text: str) -> str:
    """Tokenizers refuse lone surrogates. The length stays, so that positions carry over."""
    return text if text.isascii() else _SURROGATE.sub("\ufffd", text)


class Run:
    """Text that a client reads as continuous, such as all the deltas of one answer."""

    __slots__ = ("_encoded", "copies", "decoder", "group", "places")

    def __init__(self, group: Group, arguments: bool) -> None:
        self.group = group
        self.decoder = ArgumentsDecoder() if arguments else None
        self.places: list[Place | None] = []
        self.copies: list[Run] = []
        self._encoded = bytearray()

    @property
    def size(self) -> int:
        return len(self._encoded)

    @property
    def text(self) -> str:
        return self._encoded.decode()

    def extend(self, fragment: str) -> str:
        text = well_formed(self.decoder.feed(fragment) if self.decoder else fragment)
        self._encoded += text.encode()
        return text


class Transcript:
    def __init__(self, for_masking: bool = False) -> None:
        # Places keep whole documents alive, so they are recorded only where a mask may follow.
        self.for_masking = for_masking
        self.groups: dict[Group, list[Run]] = {}
        # Text added since the reader last took it.
        self.added: list[tuple[Run, str]] = []
        # The text again as tokens, and again as sound.
        self.token_lists: list[Place] = []
        self.has_speech = False
        self.turns: list[Turn] = []
        self.unreadable_turns: set[Speaker] = set()
        self._speakers: set[Speaker] = set()
        self._named: dict[tuple[Group, Hashable], Run] = {}
        self._by_text: dict[tuple[Group, str], Run] = {}
        self._by_size: dict[tuple[Group, int], Run] = {}
        self._grown: dict[Run, None] = {}
        self._runs = 0
        self._argument_marks = 0

    def add(self, group: Group, name: Hashable, fragment: str, place: Place | None, arguments: bool = False) -> None:
        """Continue the run with this name. With no name the fragment is whole, and may repeat an earlier run."""
        if arguments:
            self._count_marks(fragment)
        run = None if name is None else self._named.get((group, name))
        is_new = run is None
        if run is None:
            run = self._new_run(group, arguments)
        text = run.extend(fragment)
        if self.for_masking:
            run.places.append(place)
        if name is not None:
            self._named[group, name] = run
            self._grown[run] = None
        elif (original := self._original(run, text)) is not run:
            if self.for_masking:
                original.copies.append(run)
            return
        if is_new:
            self.groups.setdefault(group, []).append(run)
        if text:
            self.added.append((run, text))

    @property
    def speaker_count(self) -> int:
        return len(self._speakers)

    def add_turn(self, turn: Turn) -> None:
        self._count_speaker(turn)
        self.turns.append(turn)

    def texts(self) -> dict[Group, str]:
        """Each kind of text from each speaker, joined across its runs."""
        joined = ((group, self.text_of(group)) for group in self.groups)
        return {group: text for group, text in joined if text and not text.isspace()}

    def text_of(self, group: Group) -> str:
        runs = self.groups[group]
        return runs[0].text if len(runs) == 1 else "\n".join(self.runs_by_text(group))

    def runs_by_text(self, group: Group) -> dict[str, list[Run]]:
        distinct: dict[str, list[Run]] = {}
        for run in self.groups[group]:
            if text := run.text:
                distinct.setdefault(text, []).extend([run, *run.copies])
        return distinct

    def _new_run(self, group: Group, arguments: bool) -> Run:
        self._runs += 1
        if self._runs > MAX_RUNS:
            raise TooLarge(f"the body has more than {MAX_RUNS} separate texts")
        self._count_speaker(group[0])
        return Run(group, arguments)

    def _count_speaker(self, speaker: Speaker) -> None:
        self._speakers.add(speaker)
        if len(self._speakers) > MAX_SPEAKERS:
            raise TooLarge(f"the body has more than {MAX_SPEAKERS} choices or messages")

    def _count_marks(self, fragment: str) -> None:
        self._argument_marks += sum(map(fragment.count, '"\\{}[],:'))
        if self._argument_marks > MAX_ARGUMENT_MARKS:
            raise TooLarge(f"tool arguments have more than {MAX_ARGUMENT_MARKS} punctuation marks and escapes")

    def _original(self, run: Run, text: str) -> Run:
        """The earlier run that has this text, or else `run` itself."""
        # Runs that can still grow are listed by size, since a copy of their text at each look would add up.
        for grown in self._grown:
            self._by_size[grown.group, grown.size] = grown
        self._grown.clear()
        continued = self._by_size.get((run.group, run.size))
        if continued is not None and continued.size == run.size and continued.text == text:
            return continued
        return self._by_text.setdefault((run.group, text), run)
