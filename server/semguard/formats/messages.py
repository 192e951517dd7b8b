"""Messages and content blocks, which the chat APIs share closely enough for one description."""

from typing import Any

from semguard.formats.shapes import (
    Fields,
    Reading,
    Shape,
    arguments,
    aside,
    blocks,
    continuous,
    envelope,
    member,
    skip,
    skipping,
    speech,
    text,
    token_list,
    type_of,
    whole,
)
from semguard.formats.transcript import Kind, Role, Turn

answer = continuous(text(Kind.MAIN, run="answer"))
refusal = continuous(text(Kind.REFUSAL))
reasoning = continuous(text(Kind.REASONING))

# An error's own wording is the provider's; anything else in it, such as Groq's failed_generation, may be the model's.
_ERROR_FIELDS = Fields(
    {"details": Fields({"failed_generation": aside}, rest=skip), **skipping("message code param")}, rest=aside
)
# Ollama quotes a tool call that it could not parse.
_QUOTES_THE_MODEL = "raw='"


def error(reading: Reading, holder: Any, key: Any) -> None:
    wording = member(holder[key], "message") or holder[key]
    if type(wording) is str and _QUOTES_THE_MODEL in wording:
        aside(reading, holder, key)
    elif type(holder[key]) is dict:
        _ERROR_FIELDS(reading, holder, key)


# For a reply in no API's shape, where no key can be trusted to mean what it does elsewhere.
ANY_REPLY = Fields({"error": error, "failed_generation": aside, **skipping("usage")})


_CALL = Fields({"arguments": arguments, "input": arguments, "parameters": arguments, **skipping("name server_name")})
TOOL_CALL = Fields(_CALL.table | {"function": _CALL, "custom": _CALL, "output": aside, "search_results": aside})
_REASONING_PART = Fields({"text": reasoning, "summary": reasoning, **skipping("data closed")})
_REASONING_PART.extend({"reasoningText": _REASONING_PART})
_thinking = continuous(text(Kind.REASONING, _REASONING_PART))

BLOCK = Fields(
    {
        "text": answer,
        "refusal": refusal,
        "thinking": _thinking,
        "reasoningContent": _thinking,
        "input": arguments,
        "partial_json": arguments,
        "toolUse": _CALL,
        "toolResult": aside,
        "guardContent": Fields({"text": text(Kind.MAIN, Fields({"text": answer, "qualifiers": skip}))}),
        "citation": aside,
        "citations": aside,
        "citationsContent": Fields({"content": Fields({"text": answer}), "citations": aside}),
        "annotations": aside,
        "logprobs": token_list,
        **dict.fromkeys(["name", "server_name", "detail"], envelope),
        **skipping("type index cache_control cachePoint prompt_cache_breakpoint"),
        **skipping("image_url input_audio image video"),
    },
    types={
        "redacted_thinking": skip,
        "image": envelope,
        "reasoning_text": _REASONING_PART,
        "summary_text": _REASONING_PART,
    },
)


def block(reading: Reading, holder: Any, key: Any) -> None:
    # Anthropic has a result type for each of its tools.
    (aside if type_of(reading, holder[key]).endswith("tool_result") else BLOCK)(reading, holder, key)


def content(reading: Reading, holder: Any, key: Any) -> None:
    """A string, a block, or a list of either."""
    (answer if type(holder[key]) is str else _content_blocks)(reading, holder, key)


_content_blocks = blocks(text(Kind.MAIN, block, run="answer"), "index")

MESSAGE = Fields(
    {
        "content": content,
        "refusal": refusal,
        "reasoning": _thinking,
        "reasoning_content": _thinking,
        "reasoning_details": _thinking,
        "thinking": _thinking,
        "tool_plan": reasoning,
        "tool_calls": blocks(TOOL_CALL, "index"),
        "executed_tools": whole(TOOL_CALL),
        "function_call": _CALL,
        "audio": Fields({"transcript": text(Kind.MAIN), "data": speech}),
        "annotations": aside,
        "citations": aside,
        **dict.fromkeys(["name", "channel", "tool_name"], envelope),
        **skipping("role images tool_call_id"),
    }
)

# A role that we do not know counts as the user's, so that it is checked.
_ROLES = {
    **dict.fromkeys(["system", "developer"], Role.SYSTEM),
    **dict.fromkeys(["assistant", "model", "chatbot", "tool", "function", "ipython"], Role.OTHER),
}


def role_of(message: Any) -> Role:
    name = member(message, "role")
    return _ROLES.get(name.lower(), Role.USER) if type(name) is str else Role.USER


def begin_turn(reading: Reading, role: Role, thread: Any) -> None:
    reading.speaker = turn = Turn(role, thread)
    reading.transcript.add_turn(turn)


def conversation(shape: Shape, history: bool = False, role: Any = role_of) -> Shape:
    """A list of messages; a bare string is the user's. With `history`, none of them is the latest."""

    def visit(reading: Reading, holder: Any, key: Any) -> None:
        value = holder[key]
        places = [(value, position) for position in range(len(value))] if type(value) is list else [(holder, key)]
        for messages, position in places:
            message = messages[position]
            begin_turn(reading, role(message), None if history else key)
            if type(message) is str:
                answer(reading, messages, position)
            elif type(message) is dict:
                shape(reading, messages, position)
            elif message is not None:
                reading.transcript.unreadable_turns.add(reading.speaker)

    return visit


def turn(role: Role, shape: Shape = content) -> Shape:
    """One message that has a field of its own, such as a system prompt."""

    def visit(reading: Reading, holder: Any, key: Any) -> None:
        begin_turn(reading, role, key)
        shape(reading, holder, key)

    return visit


def batch(reading: Reading, holder: Any, key: Any) -> None:
    """One prompt, or a list of prompts that are answered apart. Numbers are token ids, which we cannot read."""
    value = holder[key]
    if type(value) is list and not all(type(item) in (int, float) for item in value):
        reading.descend()
        for position in range(len(value)):
            batch(reading, value, position)
        reading.depth -= 1
        return
    begin_turn(reading, Role.USER, object())
    if type(value) in (str, dict):
        text(Kind.MAIN)(reading, holder, key)
    elif value or value == 0:
        reading.transcript.unreadable_turns.add(reading.speaker)


def token_ids(history: bool = False) -> Shape:
    def visit(reading: Reading, holder: Any, key: Any) -> None:
        if holder[key]:
            begin_turn(reading, Role.USER, None if history else key)
            reading.transcript.unreadable_turns.add(reading.speaker)

    return visit


messages = conversation(MESSAGE)
system = turn(Role.SYSTEM)
