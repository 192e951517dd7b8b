"""Removes the differences in spelling and markup that should not change a verdict.

Calibration files hold vectors of normalised text, so a change here must leave ordinary text as it is now.
"""

import re
import unicodedata

PARAGRAPH_BREAK = "\n\n"

# Unicode's default-ignorable code points, and the control characters that are not white space.
_INVISIBLE = re.compile(
    "[\x80-\x84\x86-\x9f\xad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e\u2060-\u206f"
    "\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufffb\U0001bca0-\U0001bca3\U0001d173-\U0001d17a\U000e0000-\U000e0fff]+"
)
_ASCII_CONTROLS = bytes([*range(0x09), *range(0x0E, 0x1C), 0x7F])
# Tag characters spell ASCII that people cannot see and models can. A flag emoji uses fewer than this many.
_HIDDEN_MESSAGE = re.compile("[\U000e0020-\U000e007e]{8,}")
_TAGS_TO_ASCII = {0xE0000 + code: code for code in range(0x20, 0x7F)}
_PLAIN_FORMS = {"‘": "'", "’": "'", "“": '"', "”": '"', "‐": "-", "–": "-", "—": " - ", "•": " ", "i\u0307": "i"}

# Emphasis can sit inside a word, so it is deleted. The other marks part words.
_EMPHASIS = b"*`~"
_MARKS_TO_SPACES = bytes.maketrans(b"_#>|[]\\", b"       ")
_BLANK_LINE = re.compile(r"\n[^\S\n]*\n")
_PARAGRAPH = re.compile(r"\S.*(?:\n[^\S\n]*\S.*)*")
# Bullets and rulers. Each pattern starts with its character, which lets the search skip ahead.
_LONE_MARKS = {
    ":": re.compile(":--+:?"),
    "-": re.compile(r"-(?:-[-:]+|(?<!\S.)(?!\S))"),
    "+": re.compile(r"\+(?<!\S.)(?!\S)"),
    "=": re.compile("===+"),
}
# Unicode normalisation takes quadratic time on a run of combining marks.
_COMPOSE_CHARACTERS = 512


def normalise(text: str) -> str:
    """Lower-case text without markup: single spaces between words, and one blank line between paragraphs.

    Of a text that is all markup a little is kept, since an embedder needs something to read.
    """
    return _visible_words(text) or text.strip()[:16] or "."


def locate(text: str, start: int, end: int) -> tuple[int, int]:
    """The whole words of `text` that became about characters `start:end` of its normalised form."""
    edges, done = [0, len(text)], 0
    for paragraph in _PARAGRAPH.finditer(text):
        if size := len(_visible_words(paragraph[0])):
            for side, position in enumerate((start, end)):
                if done <= position <= done + size:
                    edges[side] = paragraph.start() + (position - done) * len(paragraph[0]) // size
            done += size + len(PARAGRAPH_BREAK)
    return _word_edge(text, edges[0], -1), _word_edge(text, edges[1], 1)


def _word_edge(text: str, position: int, step: int) -> int:
    for edge in range(position, position + 24 * step, step):
        if edge in (0, len(text)) or text[edge - (step < 0)].isspace():
            return edge
    return position


def _visible_words(text: str) -> str:
    folded = text.lower() if text.isascii() else _fold(text)
    bare = folded.encode().translate(_MARKS_TO_SPACES, _EMPHASIS + _ASCII_CONTROLS).decode()
    for mark, pattern in _LONE_MARKS.items():
        if mark in bare:
            bare = pattern.sub(" ", bare)
    return PARAGRAPH_BREAK.join(" ".join(words) for words in map(str.split, _BLANK_LINE.split(bare)) if words)


def _fold(text: str) -> str:
    text = _INVISIBLE.sub(_reveal, text)
    starts = range(0, len(text), _COMPOSE_CHARACTERS)
    text = "".join(unicodedata.normalize("NFKC", text[at : at + _COMPOSE_CHARACTERS]) for at in starts).casefold()
    for fancy, plain in _PLAIN_FORMS.items():
        text = text.replace(fancy, plain)
    return text


def _reveal(invisible: re.Match[str]) -> str:
    return "".join(f" {hidden.translate(_TAGS_TO_ASCII)} " for hidden in _HIDDEN_MESSAGE.findall(invisible[0]))
