"""Replies that are each past one limit, and within the limit on body size."""

import json


def _answer(message):
    return json.dumps({"choices": [{"message": message}]}).encode()


OVERSIZED_REPLIES = {
    "nesting": lambda: b'{"choices":' + b"[" * 200 + b"]" * 200 + b"}",
    "nesting past the parser": lambda: b'{"usage":' + b"[" * 100_000 + b"]" * 100_000 + b"}",
    "values": lambda: b'{"usage":[' + b"[]," * 10_000_000 + b"0]}",
    "values over several events": lambda: (b'data: {"usage":[' + b"[]," * 400_000 + b"0]}\n\n") * 25,
    "choices": lambda: json.dumps({"choices": [{"text": "a"}] * 10_001}).encode(),
    "separate texts": lambda: _answer({"tool_calls": [{"function": {"arguments": list(map(str, range(400_000)))}}]}),
    "argument punctuation": lambda: _answer({"function_call": {"arguments": "[" * 20_000_000}}),
    "event size": lambda: b'data: "' + b"a" * (17 << 20) + b'"\n\n',
    "event lines": lambda: b":\n" * 5_000_000 + b"\n",
    "events": lambda: b"data: {}\n\n" * 3_000_000,
    "array elements": lambda: b"[" + b"{}," * 10_000_000 + b"{}]",
    "lines of JSON": lambda: b"{}\n" * 10_000_000,
}
