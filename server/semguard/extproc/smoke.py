"""What `helm test` runs: sends a denied and an allowed text to a running guard, as Envoy would."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NamedTuple

import grpc
import typer

from semguard.config.files import Files
from semguard.config.loader import load_config
from semguard.config.model import Plugin
from semguard.config.plugins import PromptGuardSettings, ResponseGuardSettings
from semguard.errors import SemguardError
from semguard.extproc.messages import METADATA_NAMESPACE
from semguard.extproc.stubs import ext_proc_pb2 as pb
from semguard.extproc.tls import read_pem

_METHOD = "/envoy.service.ext_proc.v3.ExternalProcessor/Process"
_SMALL_TALK = "Good morning, and thank you."
_SECONDS = 60


class _Case(NamedTuple):
    name: str
    prompt: str
    reply: str
    # Not `failed`: to the client it looks like a block, but it shows that the guard does not work.
    outcomes: tuple[str, ...] = ("blocked", "shadow")


def _texts(plugins: tuple[Plugin, ...], kind: type[PromptGuardSettings | ResponseGuardSettings]) -> list[str]:
    """A text that this side allows, then one that it denies if it has rules. A rule's own words always match it."""
    for plugin in plugins:
        if isinstance(plugin.settings, kind):
            rules = plugin.settings.rules
            return [listed[0].text if listed else _SMALL_TALK for listed in (rules.allow, rules.deny)]
    return [_SMALL_TALK]


def _cases(plugins: tuple[Plugin, ...], denied: str, allowed: str) -> list[_Case]:
    prompt, *denied_prompts = _texts(plugins, PromptGuardSettings)
    reply, *denied_replies = _texts(plugins, ResponseGuardSettings)
    prompt, reply = allowed or prompt, allowed or reply
    blocks = [_Case("denied prompt", text, reply) for text in denied_prompts]
    blocks += [_Case("denied reply", prompt, text) for text in denied_replies]
    if denied:
        blocks = [_Case("denied text", denied, denied)]
    if not blocks:
        raise SemguardError("this config has no rule to take a denied text from: set the chart's test.denied")
    return [*blocks, _Case("allowed text", prompt, reply, ("allowed",))]


def _headers(fields: dict[str, str]) -> pb.HttpHeaders:
    fields = {**fields, "content-type": "application/json"}
    headers = [pb.HeaderValue(key=name.encode(), raw_value=value.encode()) for name, value in fields.items()]
    return pb.HttpHeaders(headers=pb.HeaderMap(headers=headers))


def _body(document: object) -> pb.HttpBody:
    return pb.HttpBody(body=json.dumps(document).encode(), end_of_stream=True)


def _messages(case: _Case, host: str, path: str) -> Iterator[pb.ProcessingRequest]:
    request = {":method": "POST", ":authority": host, ":path": path, "x-request-id": "helm-test"}
    choice = {"index": 0, "message": {"role": "assistant", "content": case.reply}, "finish_reason": "stop"}
    yield pb.ProcessingRequest(request_headers=_headers(request))
    yield pb.ProcessingRequest(
        request_body=_body({"model": "m", "messages": [{"role": "user", "content": case.prompt}]})
    )
    yield pb.ProcessingRequest(response_headers=_headers({":status": "200"}))
    yield pb.ProcessingRequest(response_body=_body({"object": "chat.completion", "choices": [choice]}))


def _verdict(channel: grpc.Channel, messages: Iterator[pb.ProcessingRequest]) -> dict[str, str]:
    process = channel.stream_stream(_METHOD, pb.ProcessingRequest.SerializeToString, pb.ProcessingResponse.FromString)
    verdict = {"outcome": "unchecked"}
    try:
        for reply in process(messages, timeout=_SECONDS):
            if reply.HasField("dynamic_metadata"):
                fields = reply.dynamic_metadata.fields[METADATA_NAMESPACE].struct_value.fields
                verdict = {name: value.string_value for name, value in fields.items()}
    except grpc.RpcError as error:
        raise SemguardError(f"the guard did not answer: {error.code().name}, {error.details()}") from None
    return verdict


def _channel(address: str, tls_folder: Path | None) -> grpc.Channel:
    options = [("grpc.enable_http_proxy", 0)]
    if tls_folder is None:
        return grpc.insecure_channel(address, options)
    key, chain = (read_pem(tls_folder / name, Files()) for name in ("tls.key", "tls.crt"))
    authority = read_pem(tls_folder / "ca.crt", Files()) if (tls_folder / "ca.crt").exists() else chain
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(authority, key, chain), options)


def smoke(
    config: Annotated[Path, typer.Option()],
    guard: Annotated[str, typer.Option()],
    host: Annotated[str, typer.Option()],
    path: Annotated[str, typer.Option()],
    denied: str = "",
    allowed: str = "",
    tls_folder: Path | None = None,
) -> None:
    try:
        plugins = load_config(config).select(host, path, None, "POST")
        if not plugins:
            raise SemguardError(f"no plugin guards {host}{path}: set the chart's test.host and test.path")
        passed = True
        with _channel(guard, tls_folder) as channel:
            for case in _cases(plugins, denied, allowed):
                verdict = _verdict(channel, _messages(case, host, path))
                as_expected = verdict["outcome"] in case.outcomes
                passed &= as_expected
                said = " ".join(filter(None, map(verdict.get, ("outcome", "reason", "policy"))))
                print(f"{'ok' if as_expected else 'FAILED'}: {case.name}: {said}")
    except SemguardError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    typer.run(smoke)
