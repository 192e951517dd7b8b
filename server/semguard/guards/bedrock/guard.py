"""The guard that asks Bedrock's ApplyGuardrail."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import quote

from semguard.cloud.aws import AwsIdentity, AwsSigner, bedrock_endpoint
from semguard.cloud.http import REQUEST_SECONDS, JsonEndpoint, checked_host, fan_out
from semguard.config.plugins import AwsGuardSettings
from semguard.errors import SemguardError
from semguard.guards.base import ALLOWED, GUARDRAIL_INTERVENED, MASKED, Mask, Outcome, Side, Text, Verdict
from semguard.guards.bedrock.blocks import Block, plan_calls
from semguard.guards.bedrock.masks import PLACEHOLDER, UncertainMaskError, align, masks_of_call, merge
from semguard.guards.bedrock.reply import SENSITIVE_INFORMATION, Reply, read_reply
from semguard.telemetry.metrics import record_bedrock_units

_INLINE_CHARACTERS = 1_000_000
# The longest blocked message that a guardrail can be given.
_MESSAGE_CHARACTERS = 500


class _Blocked(Exception):
    """Ends a check at the first block, so that the rest of a long text costs nothing."""

    def __init__(self, verdict: Verdict) -> None:
        self.verdict = verdict


class BedrockGuard:
    def __init__(self, settings: AwsGuardSettings) -> None:
        identity = AwsIdentity(
            region=settings.aws_region,
            access_key_id=settings.aws_access_key_id,
            secret_access_key=settings.aws_secret_access_key,
            role_arn=settings.aws_assume_role_arn,
            role_session_name=settings.aws_role_session_name,
            sts_endpoint_url=settings.aws_sts_endpoint_url,
        )
        self._signer = signer = AwsSigner(identity, "bedrock")
        origin = settings.aws_endpoint_url or bedrock_endpoint(signer.region)
        checked_host(origin, "aws_endpoint_url")
        guardrail, version = quote(settings.guardrails_id, safe=""), quote(settings.guardrails_version, safe="")
        url = f"{origin.rstrip('/')}/guardrail/{guardrail}/version/{version}/apply"
        self._endpoint = JsonEndpoint(
            "Bedrock",
            url,
            lambda body: signer.sign(url, {}, body),
            verify=settings.ssl_verify,
            seconds=REQUEST_SECONDS + settings.timeout / 1000,
        )
        self._allow_masking = settings.allow_masking

    async def start(self) -> None:
        # Signs in only: a trial check would be billed, and would keep every replica unready while Bedrock is down.
        await self._signer.credentials.get()

    async def check(self, texts: Sequence[Text], side: Side) -> Verdict:
        values = [text.value for text in texts]
        is_long = sum(map(len, values)) > _INLINE_CHARACTERS
        calls = await asyncio.to_thread(plan_calls, values) if is_long else plan_calls(values)
        failures: list[SemguardError] = []

        async def judge(blocks: list[Block]) -> list[Mask]:
            try:
                return await self._judge(blocks, side)
            except SemguardError as error:
                # Carry on: a block elsewhere outranks a failure, which `stop_on_error: false` lets through.
                failures.append(error)
                return []

        try:
            masks = merge(mask for masks in await fan_out(judge, calls) for mask in masks)
        except _Blocked as blocked:
            return blocked.verdict
        except UncertainMaskError as error:
            return _unmaskable(str(error))
        if failures and masks:
            return _unmaskable(f"part of the text needs masks and part was not checked: {failures[0]}")
        if failures:
            raise failures[0]
        return Verdict(Outcome.ALLOWED, MASKED, SENSITIVE_INFORMATION, masks=masks) if masks else ALLOWED

    async def close(self) -> None:
        await self._endpoint.close()
        await self._signer.close()

    async def _judge(self, blocks: list[Block], side: Side) -> list[Mask]:
        source = "INPUT" if side is Side.PROMPT else "OUTPUT"
        content = [{"text": {"text": block.value}} for block in blocks]
        reply = read_reply(await self._endpoint.post({"source": source, "content": content}))
        for kind, units in reply.units.items():
            record_bedrock_units(kind, units)
        if not reply.intervened:
            if not reply.fully_covered:
                raise SemguardError("Bedrock checked only part of the text")
            return []
        if not (self._allow_masking and reply.only_masks and reply.fully_covered):
            raise _Blocked(_intervention(reply, blocks))
        try:
            return masks_of_call(blocks, reply.outputs, _sensitive_matches(reply))
        except UncertainMaskError as error:
            raise _Blocked(replace(_intervention(reply, blocks), detail=str(error))) from None


def _unmaskable(why: str) -> Verdict:
    return Verdict(Outcome.BLOCKED, GUARDRAIL_INTERVENED, SENSITIVE_INFORMATION, detail=why)


def _intervention(reply: Reply, blocks: list[Block]) -> Verdict:
    findings = reply.acted_on
    passage = "\n".join(block.value for block in blocks)
    secrets = {each.match for each in reply.findings if each.match and each.policy == SENSITIVE_INFORMATION}
    for secret in sorted(secrets, key=len, reverse=True):
        passage = passage.replace(secret, "***")
    return Verdict(
        Outcome.BLOCKED,
        GUARDRAIL_INTERVENED,
        rule=",".join(sorted({finding.policy for finding in findings})) or "other",
        passage=passage,
        message=_own_message(reply, blocks),
        detail=", ".join(sorted({finding.name for finding in findings if finding.name}))[:200] or None,
    )


def _own_message(reply: Reply, blocks: list[Block]) -> str | None:
    """`outputs` holds either the guardrail's message or the judged text, masked. Only the first may be shown."""
    if reply.only_masks or len(set(reply.outputs)) != 1:
        return None
    message, matches = reply.outputs[0], _sensitive_matches(reply)
    if len(message) > _MESSAGE_CHARACTERS or any(align(each.value, message, matches) is not None for each in blocks):
        return None
    if PLACEHOLDER.search(message) and not any(finding.action == "BLOCKED" for finding in reply.findings):
        return None
    return message or None


def _sensitive_matches(reply: Reply) -> frozenset[str]:
    return frozenset(finding.match for finding in reply.findings if finding.action == "ANONYMIZED")
