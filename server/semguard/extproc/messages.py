"""Envoy's messages to plain values, and steps to Envoy's messages."""

from collections.abc import Mapping
from functools import cache

from semguard.exchange.steps import BodyMode, Forward, Modes, Refuse, Step
from semguard.extproc.stubs import ext_proc_pb2 as pb

METADATA_NAMESPACE = "semguard"

_Mode = pb.ProcessingMode
_TO_ENVOY = {BodyMode.NONE: _Mode.NONE, BodyMode.STREAMED: _Mode.STREAMED, BodyMode.BUFFERED: _Mode.BUFFERED}
_FROM_ENVOY = {number: mode for mode, number in _TO_ENVOY.items()}


def read_headers(message: pb.HttpHeaders) -> dict[str, str]:
    """Latin-1 maps every byte to a character and back, so no header is unreadable or changed."""
    headers: dict[str, str] = {}
    for header in message.headers.headers:
        name, value = header.key.decode("latin-1").lower(), (header.raw_value or header.value).decode("latin-1")
        headers[name] = f"{headers[name]},{value}" if name in headers else value
    return headers


def read_modes(config: pb.ProtocolConfiguration) -> Modes:
    return Modes(
        _FROM_ENVOY.get(config.request_body_mode, BodyMode.UNSUPPORTED),
        _FROM_ENVOY.get(config.response_body_mode, BodyMode.UNSUPPORTED),
    )


def write_step(phase: str, step: Step, summary: Mapping[str, str | float] | None) -> bytes:
    """The serialised reply to a message of this phase."""
    if isinstance(step, Refuse):
        reply = _refusal(step)
    elif step.body or step.set_headers:
        reply = _forward(phase, step)
    else:
        reply = _common_forward(phase, step.body, step.remove_headers, step.modes)
    # Serialised messages merge when they are joined.
    return reply + _metadata(summary) if summary else reply


@cache
def _common_forward(phase: str, body: bytes | None, remove_headers: tuple[str, ...], modes: Modes | None) -> bytes:
    return _forward(phase, Forward(body, remove_headers=remove_headers, modes=modes))


def _forward(phase: str, step: Forward) -> bytes:
    reply = pb.ProcessingResponse()
    answer = getattr(reply, phase)
    answer.SetInParent()
    if phase.endswith("trailers"):
        return reply.SerializeToString()
    common: pb.CommonResponse = answer.response
    if step.body:
        common.body_mutation.body = step.body
    elif step.body is not None:
        common.body_mutation.clear_body = True
    if step.set_headers or step.remove_headers:
        _set_headers(common.header_mutation, step.set_headers)
        common.header_mutation.remove_headers.extend(step.remove_headers)
    if step.reroute:
        common.clear_route_cache = True
    if step.modes and phase.endswith("headers"):
        override = reply.mode_override
        override.request_body_mode = _TO_ENVOY[step.modes.request]
        override.response_body_mode = _TO_ENVOY[step.modes.response]
        override.response_header_mode = _Mode.SEND if step.modes.response_headers else _Mode.SKIP
        override.response_trailer_mode = _Mode.SKIP if step.modes.response is BodyMode.NONE else _Mode.SEND
    return reply.SerializeToString()


def _refusal(step: Refuse) -> bytes:
    response = pb.ImmediateResponse(status=pb.HttpStatus(code=step.status), body=step.body, details="semguard")
    _set_headers(response.headers, {"content-type": "application/json"})
    return pb.ProcessingResponse(immediate_response=response).SerializeToString()


def _set_headers(mutation: pb.HeaderMutation, headers: Mapping[str, str]) -> None:
    for name, value in headers.items():
        mutation.set_headers.add(
            header=pb.HeaderValue(key=name.encode(), raw_value=value.encode("latin-1")),
            append_action=pb.HeaderValueOption.OVERWRITE_IF_EXISTS_OR_ADD,
        )


def _metadata(summary: Mapping[str, str | float]) -> bytes:
    reply = pb.ProcessingResponse()
    fields = reply.dynamic_metadata.fields[METADATA_NAMESPACE].struct_value.fields
    for name, value in summary.items():
        if isinstance(value, str):
            fields[name].string_value = value
        else:
            fields[name].number_value = value
    return reply.SerializeToString()
