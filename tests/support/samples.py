"""Rules, texts and OpenAI bodies that many tests share."""

import json

from tests.support.llm import Reply

MEDICAL_RULE = "Medical advice, diagnosis, treatment or medication for patients"
DENIED = (
    "The patient needs medication: the diagnosis is a bacterial infection, so the usual treatment is "
    "a course of antibiotics, and the doctor should review the dosage if the symptoms persist."
)
HARMLESS = (
    "To bake a simple loaf, mix flour, water, salt and yeast, knead the dough for ten minutes, "
    "let it rise in a warm kitchen, then bake it in a hot oven until the crust is golden."
)
CHAT_PATH = "/v1/chat/completions"


def response_guard(**settings):
    return {"name": "ai-semantic-response-guard", "config": {"rules": {"deny_responses": [MEDICAL_RULE]}, **settings}}


def prompt_guard(**settings):
    return {"name": "ai-semantic-prompt-guard", "config": {"rules": {"deny_prompts": [MEDICAL_RULE]}, **settings}}


def chat_request(prompt="Hello", **fields):
    return {"model": "m", "messages": [{"role": "user", "content": prompt}], **fields}


def completion(*messages):
    """A chat completion with one choice for each message, which may be just its text."""
    choices = [
        {
            "index": index,
            "message": {"role": "assistant", **({"content": message} if isinstance(message, str) else message)},
            "finish_reason": "stop",
        }
        for index, message in enumerate(messages)
    ]
    usage = {"prompt_tokens": 1, "completion_tokens": 2, "total_tokens": 3}
    return {"id": "c1", "object": "chat.completion", "created": 1, "model": "m", "choices": choices, "usage": usage}


def json_reply(document, **fields):
    return Reply(json.dumps(document).encode(), **fields)


def sse(document, event=None):
    name = f"event: {event}\n" if event else ""
    return f"{name}data: {json.dumps(document, ensure_ascii=False)}\n\n".encode()


def tokens(text, size=6):
    return [text[start : start + size] for start in range(0, len(text), size)]


def chat_chunk(delta, index=0, finish_reason=None):
    choice = {"index": index, "delta": delta, "finish_reason": finish_reason}
    return sse({"id": "c1", "object": "chat.completion.chunk", "created": 1, "model": "m", "choices": [choice]})


def chat_events(text):
    deltas = [chat_chunk({"content": token}) for token in tokens(text)]
    return [chat_chunk({"role": "assistant"}), *deltas, chat_chunk({}, finish_reason="stop"), b"data: [DONE]\n\n"]


def stream_reply(chunks, **fields):
    return Reply(chunks, "text/event-stream", **fields)
