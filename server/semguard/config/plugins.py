"""The `config` block of each of the three plugins."""

import re
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pydantic import Field, SecretStr, field_validator

from semguard.config.base import Bytes, Distance, Settings, Url, deprecated, is_unset, no_effect
from semguard.config.embeddings import EmbeddingsSettings
from semguard.config.vectordb import VectorDbSettings

DEFAULT_BODY_BYTES = 32 << 20
MAX_BODY_BYTES = 64 << 20

_BLOCK_STATUS = "The HTTP status of a block."
_BODY_SIZE = "The largest body in bytes, after decompression. Unset is 32 MiB and 0 is 64 MiB."
_STREAMING = "buffer judges a stream whole; windowed releases it piece by piece."


def body_limit(configured: int | None) -> int:
    if configured is None:
        return DEFAULT_BODY_BYTES
    return min(configured or MAX_BODY_BYTES, MAX_BODY_BYTES)


class Rule(Settings):
    text: str = Field(description="A topic, or an example of what should match.")
    name: str | None = Field(None, max_length=200, description="What logs and reports call the rule.")
    threshold: Distance | None = Field(None, description="The greatest distance at which this rule matches.")

    @classmethod
    def _expand(cls, written: Any) -> Any:
        if written is None or (isinstance(written, str) and not written.strip()):
            raise ValueError("this rule is empty; write its text or remove it")
        return {"text": written} if isinstance(written, str) else written


class GuardSettings(Settings):
    mode: Literal["enforce", "shadow"] = Field("enforce", description="shadow records verdicts and changes nothing.")
    block_status: int = Field(400, ge=400, le=599, description=_BLOCK_STATUS)
    stop_on_error: bool = Field(True, description="Block when a check fails.")
    timeout: float = Field(10000, gt=0, le=2**31 - 2, description="Milliseconds that one check may take.")
    log_blocked_content: bool = Field(False, description="Put the blocked text in the log.")
    llm_format: Literal["openai", "anthropic", "bedrock", "cohere", "gemini", "huggingface", "ollama"] | None = Field(
        None, description="The API spoken on paths that do not show it."
    )
    genai_category: Literal["text/generation", "text/embeddings"] = Field(
        "text/generation", description="text/embeddings judges the input of embeddings calls."
    )


class Search(Settings):
    threshold: Distance | None = Field(None, description="Used where vectordb.threshold is unset.")


class SemanticSettings(GuardSettings):
    embeddings: EmbeddingsSettings | None = Field(None, description="The model; unset is the bundled one.")
    vectordb: VectorDbSettings = Field(VectorDbSettings(), description="The store; unset is memory.")
    search: Search = Field(Search(), description="Kong's second place for the threshold.")
    scan: Literal["whole", "passages"] | None = Field(
        None, description="Whether deny rules also see passages. Unset is whole if a threshold is set, else passages."
    )
    calibration: Path | None = Field(None, description="The file that semguard calibrate wrote.")

    @property
    def threshold(self) -> float | None:
        return self.search.threshold if self.vectordb.threshold is None else self.vectordb.threshold


class PromptRules(Settings):
    allow_prompts: tuple[Rule, ...] = Field((), description="If there are any, a prompt must match one.")
    deny_prompts: tuple[Rule, ...] = Field((), description="A prompt that matches one is blocked.")
    match_all_roles: bool = Field(False, description="Judge every role's messages, not only the user's.")
    match_all_conversation_history: bool = Field(False, description="Judge earlier turns too.")
    max_request_body_size: Bytes | None = deprecated("max_request_body_size beside rules")

    @property
    def allow(self) -> tuple[Rule, ...]:
        return self.allow_prompts

    @property
    def deny(self) -> tuple[Rule, ...]:
        return self.deny_prompts


class ResponseRules(Settings):
    allow_responses: tuple[Rule, ...] = Field((), description="If there are any, an answer must match one.")
    deny_responses: tuple[Rule, ...] = Field((), description="A response that matches one is blocked.")
    max_response_body_size: Bytes | None = Field(None, description=_BODY_SIZE)

    @property
    def allow(self) -> tuple[Rule, ...]:
        return self.allow_responses

    @property
    def deny(self) -> tuple[Rule, ...]:
        return self.deny_responses


class PromptGuardSettings(SemanticSettings):
    rules: PromptRules = Field(description="What to allow and deny.")
    max_request_body_size: Bytes | None = Field(None, description=_BODY_SIZE)
    streaming: Literal["buffer", "windowed"] | None = no_effect("the prompt guard does not read responses")

    @classmethod
    def _expand(cls, written: Any) -> Any:
        if not isinstance(written, dict) or not isinstance(rules := written.get("rules"), dict):
            return written
        if is_unset(written.get("max_request_body_size")):
            return {**written, "max_request_body_size": rules.get("max_request_body_size")}
        return written


class ResponseGuardSettings(SemanticSettings):
    rules: ResponseRules = Field(description="What to allow and deny.")
    block_status: int = Field(403, ge=400, le=599, description=_BLOCK_STATUS)
    streaming: Literal["buffer", "windowed"] = Field("buffer", description=_STREAMING)
    window_size: int = Field(200, ge=1, description="Characters held for each check in windowed.")


class AwsGuardSettings(GuardSettings):
    guardrails_id: str = Field(description="The guardrail's ID or ARN.")
    guardrails_version: str = Field(description="DRAFT, or a version from 1 to 99999999.")
    aws_region: str = Field(description="The guardrail's region.")
    aws_access_key_id: SecretStr | None = Field(None, description="A static key, used before the AWS_* variables.")
    aws_secret_access_key: SecretStr | None = Field(None, description="The secret of that key.")
    aws_assume_role_arn: str | None = Field(None, description="A role to assume.")
    aws_role_session_name: str | None = Field(None, description="The session name for that role.")
    aws_sts_endpoint_url: Url | None = Field(None, description="Another address for STS.")
    aws_endpoint_url: Url | None = Field(None, description="Another address for Bedrock, such as a VPC endpoint.")
    guarding_mode: Literal["INPUT", "OUTPUT", "BOTH"] = Field("INPUT", description="Judge prompts, responses or both.")
    text_source: Literal["concatenate_all_content", "concatenate_user_content", "last_message"] = Field(
        "concatenate_all_content", description="Which messages of a prompt are judged."
    )
    streaming: Literal["buffer", "windowed"] = Field("windowed", description=_STREAMING)
    response_buffer_size: float = Field(100, gt=0, description="Words held for each check of a stream.")
    allow_masking: bool = Field(False, description="Pass text that the guardrail only masked, with its masks.")
    ssl_verify: bool = Field(True, description="Check Bedrock's certificate.")

    @field_validator("guardrails_version")
    @classmethod
    def _draft_or_number(cls, version: str) -> str:
        if not re.fullmatch("DRAFT|[1-9][0-9]{0,7}", version.upper()):
            raise ValueError("must be DRAFT or a whole number from 1 to 99999999")
        return version.upper()


PluginSettings: TypeAlias = PromptGuardSettings | ResponseGuardSettings | AwsGuardSettings

SETTINGS_BY_PLUGIN: dict[str, type[PluginSettings]] = {
    "ai-semantic-response-guard": ResponseGuardSettings,
    "ai-aws-guardrails": AwsGuardSettings,
    "ai-semantic-prompt-guard": PromptGuardSettings,
}


class FileSettings(Settings):
    """The top-level `semguard` block."""

    unrecognised: Literal["pass", "block"] = Field("pass", description="What happens to calls that are not LLM calls.")
