"""A plugin's `embeddings` block."""

from typing import Literal

from pydantic import SecretStr

from semguard.config.base import Settings


class EmbeddingsAuth(Settings):
    header_name: str | None = None
    header_value: SecretStr | None = None
    param_name: str | None = None
    param_value: SecretStr | None = None
    param_location: Literal["query", "body"] | None = None
    aws_access_key_id: SecretStr | None = None
    aws_secret_access_key: SecretStr | None = None
    azure_use_managed_identity: bool = False
    azure_client_id: str | None = None
    azure_client_secret: SecretStr | None = None
    azure_tenant_id: str | None = None
    gcp_use_service_account: bool = False
    gcp_service_account_json: SecretStr | None = None
    gcp_metadata_url: str | None = None
    gcp_oauth_token_url: str | None = None


class AzureOptions(Settings):
    instance: str | None = None
    deployment_id: str | None = None
    api_version: str = "2023-05-15"


class BedrockOptions(Settings):
    aws_region: str | None = None
    aws_assume_role_arn: str | None = None
    aws_role_session_name: str | None = None
    aws_sts_endpoint_url: str | None = None
    embeddings_normalize: bool = False
    performance_config_latency: str | None = None


class GeminiOptions(Settings):
    api_endpoint: str | None = None
    project_id: str | None = None
    location_id: str | None = None


class HuggingFaceOptions(Settings):
    use_cache: bool | None = None
    wait_for_model: bool | None = None


class ModelOptions(Settings):
    upstream_url: str | None = None
    azure: AzureOptions = AzureOptions()
    bedrock: BedrockOptions = BedrockOptions()
    gemini: GeminiOptions = GeminiOptions()
    huggingface: HuggingFaceOptions = HuggingFaceOptions()


class EmbeddingsModel(Settings):
    provider: Literal["openai", "azure", "mistral", "bedrock", "gemini", "huggingface", "ollama", "model2vec", "onnx"]
    # For model2vec and onnx, the model's folder.
    name: str
    options: ModelOptions = ModelOptions()


class EmbeddingsSettings(Settings):
    model: EmbeddingsModel
    auth: EmbeddingsAuth = EmbeddingsAuth()
