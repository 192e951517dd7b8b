"""The `config` block of each of the three plugins."""

from pathlib import Path
from typing import Any, Literal, TypeAlias

from pydantic import Field, SecretStr, model_validator

from semguard.config.base import Settings
from semguard.config.embeddings import EmbeddingsSettings
from semguard.config.vectordb import VectorDbSettings

DEFAULT_BODY_BYTES = 32 << 20
MAX_BODY_BYTES = 64 << 20


def body_limit(configured: int | None) -> int:
    if configured is None:
        return DEFAULT_BODY_BYTES
    return min(configured or MAX_BODY_BYTES, MAX_BODY_BYTES)


class Rule(Settings):
    text: str
    name: str | None = None
    threshold: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_plain_text(cls, value: Any) -> Any:
        return {"text": value} if isinstance(value, str) else value


class GuardSettings(Settings):
    mode: Literal["enforce", "shadow"] = "enforce"
    block_status: int = Field(400, ge=400, le=599)
    stop_on_error: bool = True
    # Milliseconds that one check may take.
    timeout: float = 10000
    log_blocked_content: bool = False
    llm_format: Literal["openai", "anthropic", "bedrock", "cohere", "gemini", "huggingface", "ollama"] | None = None
    genai_category: Literal["text/generation", "text/embeddings"] = "text/generation"


class Search(Settings):
    threshold: float | None = None


class SemanticSettings(GuardSettings):
    embeddings: EmbeddingsSettings | None = None
    vectordb: VectorDbSettings = VectorDbSettings()
    search: Search = Search()
    scan: Literal["whole", "passages"] | None = None
    # The side file that `semguard calibrate` wrote; relative to the config file.
    calibration: Path | None = None

    @property
    def threshold(self) -> float | None:
        return self.search.threshold if self.vectordb.threshold is None else self.vectordb.threshold


class PromptRules(Settings):
    allow_prompts: tuple[Rule, ...] = ()
    deny_prompts: tuple[Rule, ...] = ()
    match_all_roles: bool = False
    match_all_conversation_history: bool = False

    @property
    def allow(self) -> tuple[Rule, ...]:
        return self.allow_prompts

    @property
    def deny(self) -> tuple[Rule, ...]:
        return self.deny_prompts


class ResponseRules(Settings):
    allow_responses: tuple[Rule, ...] = ()
    deny_responses: tuple[Rule, ...] = ()
    max_response_body_size: int | None = None

    @property
    def allow(self) -> tuple[Rule, ...]:
        return self.allow_responses

    @property
    def deny(self) -> tuple[Rule, ...]:
        return self.deny_responses


class PromptGuardSettings(SemanticSettings):
    rules: PromptRules
    max_request_body_size: int | None = None


class ResponseGuardSettings(SemanticSettings):
    rules: ResponseRules
    block_status: int = Field(403, ge=400, le=599)
    streaming: Literal["buffer", "windowed"] = "buffer"
    # Characters held for each check in `windowed`.
    window_size: int = Field(200, ge=1)


class AwsGuardSettings(GuardSettings):
    guardrails_id: str
    guardrails_version: str
    aws_region: str
    aws_access_key_id: SecretStr | None = None
    aws_secret_access_key: SecretStr | None = None
    aws_assume_role_arn: str | None = None
    aws_role_session_name: str | None = None
    aws_sts_endpoint_url: str | None = None
    aws_endpoint_url: str | None = None
    guarding_mode: Literal["INPUT", "OUTPUT", "BOTH"] = "INPUT"
    text_source: Literal["concatenate_all_content", "concatenate_user_content", "last_message"] = (
        "concatenate_all_content"
    )
    streaming: Literal["buffer", "windowed"] = "windowed"
    # Words held for each check of a stream.
    response_buffer_size: float = Field(100, gt=0)
    allow_masking: bool = False
    ssl_verify: bool = True


PluginSettings: TypeAlias = PromptGuardSettings | ResponseGuardSettings | AwsGuardSettings

SETTINGS_BY_PLUGIN: dict[str, type[PluginSettings]] = {
    "ai-semantic-prompt-guard": PromptGuardSettings,
    "ai-semantic-response-guard": ResponseGuardSettings,
    "ai-aws-guardrails": AwsGuardSettings,
}
