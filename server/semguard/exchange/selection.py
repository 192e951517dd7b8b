"""Which of a body's texts a guard sees."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

from semguard.config.plugins import AwsGuardSettings, PromptGuardSettings
from semguard.formats.errors import Unreadable
from semguard.formats.transcript import Group, Kind, Role, Transcript, Turn, is_prose
from semguard.guards.base import Text


class Selection(NamedTuple):
    texts: list[Text]
    # Where each text is from, so that masks can find their way back.
    groups: list[Group]


def needs_allow(transcript: Transcript, group: Group, text: str) -> bool:
    """Allow rules see the answer, or what a user says. If there seems to be none, they see unknown prose."""
    speaker, kind = group
    if kind is Kind.UNKNOWN:
        known = transcript.groups
        return (speaker, Kind.MAIN) not in known and (speaker, Kind.TOOL_CALL) not in known and is_prose(text)
    return kind is Kind.MAIN


def from_reply(transcript: Transcript) -> Selection:
    found = transcript.texts()
    return Selection([Text(text, needs_allow(transcript, group, text)) for group, text in found.items()], list(found))


def from_error(transcript: Transcript) -> Selection:
    """An upstream's error is not an answer, and its own wording is not the model's."""
    found = {group: text for group, text in transcript.texts().items() if group[1] is not Kind.UNKNOWN}
    return Selection([Text(text, needs_allow=False) for text in found.values()], list(found))


def from_inputs(transcript: Transcript) -> Selection:
    """Every input of an embeddings call."""
    return _select(transcript, transcript.texts(), transcript.turns, True, set(transcript.turns))


def for_prompt_guard(settings: PromptGuardSettings, transcript: Transcript) -> Selection:
    found = transcript.texts()
    current = _current_turns(transcript.turns, _latest_turns(transcript, found))
    turns = transcript.turns if settings.rules.match_all_conversation_history else current
    must_match = {turn for turn in current if turn.role is Role.USER}
    selection = _select(transcript, found, turns, settings.rules.match_all_roles, must_match)
    # A topic can be spread over turns that each look harmless, and allow rules should fit the conversation too.
    said = [found[turn, Kind.MAIN] for turn in turns if turn.role is Role.USER and (turn, Kind.MAIN) in found]
    if len(said) > 1:
        selection.texts.append(Text("\n".join(said)))
    return selection


def for_aws_guard(settings: AwsGuardSettings, transcript: Transcript) -> Selection:
    found = transcript.texts()
    turns = transcript.turns
    if settings.text_source == "last_message":
        turns = _current_turns(turns, _latest_turns(transcript, found))
        turns = [turn for turn in turns if turn.role is not Role.SYSTEM]
    return _select(transcript, found, turns, settings.text_source != "concatenate_user_content", set())


def _latest_turns(transcript: Transcript, found: dict[Group, str]) -> dict[Hashable, Turn]:
    """In each conversation, the last user message that has text."""
    latest = {
        turn.thread: turn
        for turn in transcript.turns
        if turn.role is Role.USER and ((turn, Kind.MAIN) in found or turn in transcript.unreadable_turns)
    }
    if len(latest) > 1:
        latest.pop(None, None)
    return latest


def _current_turns(turns: list[Turn], latest: dict[Hashable, Turn]) -> list[Turn]:
    """The latest user message and what follows it, with the instructions that are still in force."""
    waiting: set[Hashable] = {None, *latest}
    current = []
    for turn in turns:
        if latest.get(turn.thread) is turn:
            waiting.discard(turn.thread)
        if turn.thread not in waiting or turn.role is Role.SYSTEM:
            current.append(turn)
    return current


def _select(
    transcript: Transcript, found: dict[Group, str], turns: Iterable[Turn], all_roles: bool, must_match: set[Turn]
) -> Selection:
    chosen = {turn for turn in turns if all_roles or turn.role is Role.USER}
    if not chosen.isdisjoint(transcript.unreadable_turns):
        raise Unreadable("the prompt is token ids or embeddings, not text")
    groups = [group for group in found if group[0] in chosen and (all_roles or group[1] is not Kind.ASIDE)]
    texts = [
        Text(found[group], group[0] in must_match and needs_allow(transcript, group, found[group])) for group in groups
    ]
    return Selection(texts, groups)
