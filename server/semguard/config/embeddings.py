"""A plugin's `embeddings` block."""

from typing import Any, Literal

from pydantic import Field, SecretStr

from semguard.config.base import Settings, Url, deprecated, is_unset, no_effect

LOCAL_PROVIDERS = ("model2vec", "onnx")


class EmbeddingsAuth(Settings):
    header_name: str | None = Field(None, description="The header that carries the key, such as Authorization.")
    header_value: SecretStr | None = Field(None, description="That header's whole value, 'Bearer ' included.")
    param_name: str | None = Field(None, description="The parameter that carries the key.")
    param_value: SecretStr | None = Field(None, description="That parameter's value.")
    param_location: Literal["query", "body"] | None = Field(None, description="Where it goes; unset is query.")
    allow_override: bool = no_effect("a client's credentials are never used for embedding", False)
    aws_access_key_id: SecretStr | None = Field(None, description="A static key, used before the AWS_* variables.")
    aws_secret_access_key: SecretStr | None = Field(None, description="The secret of that key.")
    azure_use_managed_identity: bool = Field(False, description="Sign in to Azure with Entra in place of a key.")
    azure_client_id: str | None = Field(None, description="The application or user-assigned identity.")
    azure_client_secret: SecretStr | None = Field(None, description="The application's secret.")
    azure_tenant_id: str | None = Field(None, description="The application's tenant.")
    gcp_use_service_account: bool = Field(False, description="Sign in to Google Cloud in place of a key.")
    gcp_service_account_json: SecretStr | None = Field(None, description="The service account's key, as JSON text.")
    gcp_metadata_url: Url | None = Field(None, description="Another address for the metadata server's tokens.")
    gcp_oauth_token_url: Url | None = Field(None, description="Another address for the OAuth token endpoint.")


class AzureOptions(Settings):
    instance: str | None = Field(None, description="The Azure OpenAI resource's name.")
    deployment_id: str | None = Field(None, description="The model's deployment.")
    api_version: str = Field("2023-05-15", description="The api-version parameter.")


class BedrockOptions(Settings):
    aws_region: str | None = Field(None, description="The region, used before AWS_REGION.")
    aws_assume_role_arn: str | None = Field(None, description="A role to assume.")
    aws_role_session_name: str | None = Field(None, description="The session name for that role.")
    aws_sts_endpoint_url: Url | None = Field(None, description="Another address for STS.")
    embeddings_normalize: bool = Field(False, description="Ask Titan for unit vectors.")
    performance_config_latency: str | None = Field(None, description="Bedrock's latency setting.")
    video_output_s3_uri: str | None = no_effect("embedding makes no video")
    batch_bucket_prefix: str | None = no_effect("embedding uses no batch jobs")
    batch_role_arn: str | None = no_effect("embedding uses no batch jobs")


class GeminiOptions(Settings):
    api_endpoint: str | None = Field(None, description="Vertex AI's regional host name.")
    project_id: str | None = Field(None, description="The Vertex AI project.")
    location_id: str | None = Field(None, description="The Vertex AI location.")


class HuggingFaceOptions(Settings):
    use_cache: bool | None = Field(None, description="Let the inference API answer from its cache.")
    wait_for_model: bool | None = Field(None, description="Wait for a model that is still loading.")


class ModelOptions(Settings):
    upstream_url: Url | None = Field(None, description="The embeddings endpoint in full, path included.")
    azure: AzureOptions = Field(AzureOptions(), description="For provider azure.")
    bedrock: BedrockOptions = Field(BedrockOptions(), description="For provider bedrock.")
    gemini: GeminiOptions = Field(GeminiOptions(), description="For provider gemini on Vertex AI.")
    huggingface: HuggingFaceOptions = Field(HuggingFaceOptions(), description="For provider huggingface.")
    azure_instance: str | None = deprecated("azure.instance")
    azure_deployment_id: str | None = deprecated("azure.deployment_id")
    azure_api_version: str | None = deprecated("azure.api_version")

    @classmethod
    def _expand(cls, written: Any) -> Any:
        if not isinstance(written, dict) or not isinstance(azure := written.get("azure") or {}, dict):
            return written
        flat = {key: written.get(f"azure_{key}") for key in AzureOptions.model_fields if is_unset(azure.get(key))}
        return {**written, "azure": {**azure, **flat}}


class EmbeddingsModel(Settings):
    provider: Literal[
        "openai", "azure", "mistral", "bedrock", "gemini", "huggingface", "ollama", "model2vec", "onnx"
    ] = Field(description="The embeddings API, or model2vec or onnx for a model in a folder.")
    name: str = Field(description="The model's name; for model2vec and onnx, its folder.")
    options: ModelOptions = Field(ModelOptions(), description="Where the provider is, and its own settings.")


class EmbeddingsSettings(Settings):
    model: EmbeddingsModel = Field(description="The model that turns text into vectors.")
    auth: EmbeddingsAuth = Field(EmbeddingsAuth(), description="How to sign in to the provider.")
