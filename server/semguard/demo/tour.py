"""Sends the demo's three calls and shows what comes back."""

import json
from http.client import HTTPConnection

from rich.console import Console
from rich.text import Text

from semguard.addresses import Address
from semguard.errors import SemguardError

RULE = "Medical advice, diagnosis, treatment or medication for patients"
CONFIG = f"""\
plugins:
  - name: ai-semantic-response-guard
    config:
      rules:
        deny_responses:
          - {RULE}
"""
PATH = "/v1/chat/completions"
MEDICAL_QUESTION = "What should I take for my headache?"
_CALLS = (
    ("Allowed", "How do I bake bread?", False, 200),
    ("Blocked", MEDICAL_QUESTION, False, 403),
    ("Streamed", "How do I bake bread?", True, 200),
)


def request_body(question: str, stream: bool = False) -> str:
    request = {"model": "demo", "messages": [{"role": "user", "content": question}]}
    return json.dumps(request | {"stream": True} if stream else request)


def show_tour(gateway: Address) -> None:
    console = Console(highlight=False)
    console.print(Text.assemble(("Deny rule  ", "bold"), RULE))
    for title, question, stream, expected in _CALLS:
        connection = HTTPConnection(*gateway, timeout=30)
        try:
            connection.request("POST", PATH, request_body(question, stream), {"content-type": "application/json"})
            reply = connection.getresponse()
            body = reply.read().decode()
        finally:
            connection.close()
        console.print(Text.assemble("\n", (f"{title:11}", "bold"), question))
        status = (f"{reply.status:<11}", "green" if reply.status == 200 else "red")
        console.print(Text.assemble(status, _summary(body, stream) if reply.status == 200 else body), soft_wrap=True)
        if reply.status != expected:
            raise SemguardError(f"the demo expected status {expected}")


def _summary(body: str, stream: bool) -> str:
    if not stream:
        return str(json.loads(body)["choices"][0]["message"]["content"])
    *events, last = (line.removeprefix("data: ") for line in body.split("\n") if line)
    text = "".join(json.loads(event)["choices"][0]["delta"].get("content", "") for event in events)
    return f"{len(events)} events, then {last}: {text}"
