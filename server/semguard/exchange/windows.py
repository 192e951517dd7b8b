"""One guard's progress through a stream: what it has checked, and what it should check next."""

from collections.abc import Sequence

from semguard.exchange.judges import Judge, Windowing
from semguard.exchange.selection import needs_allow
from semguard.formats.transcript import Group, Kind, Run, Transcript
from semguard.guards.base import ALLOWED, Text

# A full window waits this much longer for the end of a word: half a word can match what the whole would not.
_PATIENCE = 1.5
# Trying the text so far only after it has grown by this factor keeps the work linear.
RETRY_GROWTH = 1.25


class Gate:
    __slots__ = (
        "_awaits_whole",
        "_fill",
        "_fresh",
        "_last_character",
        "_lengths",
        "_matched",
        "_streamed",
        "_tails",
        "_unmatched",
        "judge",
        "passed",
        "verdict",
        "windowing",
    )

    def __init__(self, judge: Judge, windowing: Windowing) -> None:
        self.judge = judge
        self.windowing = windowing
        # How many events this guard has let go.
        self.passed = 0
        self.verdict = ALLOWED
        self._fresh: dict[Run, list[str]] = {}
        self._tails: dict[Run, str] = {}
        self._streamed: dict[Group, int] = {}
        self._fill = 0
        self._last_character = ""
        self._lengths: dict[Group, int] = {}
        self._matched: set[Group] = set()
        # The length at which each answer last failed to match an allow rule.
        self._unmatched: dict[Group, int] = {}
        self._awaits_whole = False

    @property
    def has_unchecked_text(self) -> bool:
        return bool(self._fresh)

    @property
    def is_clear(self) -> bool:
        return not (self._fresh or self._unmatched or self._awaits_whole)

    def is_due(self, next_character: str = "a") -> bool:
        if self._fill < self.windowing.size:
            return False
        at_word_end = not (self._last_character.isalnum() and next_character.isalnum())
        return at_word_end or self._fill >= self.windowing.size * _PATIENCE

    def add(self, added: Sequence[tuple[Run, str]]) -> None:
        for run, fragment in added:
            self._fresh.setdefault(run, []).append(fragment)
            self._fill += self.windowing.measure(self._last_character, fragment)
            self._last_character = fragment[-1]
            group = run.group
            if self.judge.has_allow_rules and group[1] in (Kind.MAIN, Kind.UNKNOWN) and group not in self._matched:
                self._lengths[group] = self._lengths.get(group, 0) + len(fragment)
                self._unmatched.setdefault(group, 0)

    def take_window(self) -> list[Text]:
        """The unchecked text, each run led by the end of what came before it."""
        windows: dict[Group, dict[str, None]] = {}
        for run, fragments in self._fresh.items():
            fresh = "".join(fragments)
            self._streamed[run.group] = self._streamed.get(run.group, 0) + len(fresh)
            text = self._tails.get(run, "") + fresh
            self._tails[run] = self._tail_of(text)
            if not text.isspace():
                windows.setdefault(run.group, {})[text] = None
        self._fresh.clear()
        self._fill = 0
        return [
            Text("\n".join(texts), needs_allow=False, streamed=self._streamed[group])
            for group, texts in windows.items()
        ]

    def answers_to_try(self, transcript: Transcript) -> list[tuple[Group, Text]]:
        """The answers that have yet to match an allow rule, and have grown enough for another try."""
        answers = []
        for group, tried in list(self._unmatched.items()):
            if self._lengths[group] > tried * RETRY_GROWTH:
                self._unmatched[group] = self._lengths[group]
                text = transcript.text_of(group)
                if text.strip() and needs_allow(transcript, group, text):
                    answers.append((group, Text(text, streamed=len(text))))
                else:
                    del self._unmatched[group]
                    if (group[0], Kind.MAIN) in transcript.groups and group[1] is Kind.UNKNOWN:
                        self._matched.add(group)
        return answers

    def mark_matched(self, group: Group) -> None:
        del self._unmatched[group]
        self._matched.add(group)

    def mark_whole(self, passed: bool) -> None:
        self._awaits_whole = not passed
        if passed:
            self._unmatched.clear()

    def _tail_of(self, text: str) -> str:
        overlap = self.windowing.overlap
        if len(text) <= overlap:
            return text
        # Start at a word, if there is one near.
        return text[text.rfind(" ", max(len(text) - overlap - 40, 0), len(text) - overlap) + 1 or len(text) - overlap :]
