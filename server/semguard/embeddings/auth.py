"""Kong's `embeddings.auth` block, applied to requests."""

import re
from collections.abc import Mapping

from pydantic import SecretStr

from semguard.cloud.aws import AwsIdentity, AwsSigner
from semguard.cloud.azure import OPENAI_SCOPE, azure_tokens
from semguard.cloud.gcp import gcp_tokens
from semguard.cloud.renewing import Renewing, reveal
from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.providers import Api, with_parameter
from semguard.errors import SemguardError


class Authorisation:
    """The URL, the extra body fields and the headers that get a request accepted."""

    def __init__(self, settings: EmbeddingsSettings, api: Api) -> None:
        auth = settings.auth
        header = _pair("header", auth.header_name, auth.header_value)
        parameter = _pair("param", auth.param_name, auth.param_value)
        self.url, self.body_fields = api.url, {}
        if auth.param_location == "body":
            self.body_fields = parameter
        elif parameter:
            self.url = with_parameter(api.url, *parameter.popitem())
        self._headers = {**api.headers, **header}
        self._tokens = _bearer_tokens(settings)
        # A Bedrock API key takes the place of a signature.
        has_key = self._tokens or any(name.lower() == "authorization" for name in header)
        self._signer = _signer(settings) if settings.model.provider == "bedrock" and not has_key else None
        if self._tokens:
            self._headers = {name: value for name, value in self._headers.items() if name.lower() != "authorization"}

    async def headers(self, body: bytes) -> Mapping[str, str]:
        if self._signer:
            return await self._signer.sign(self.url, self._headers, body)
        if self._tokens:
            return self._headers | {"Authorization": f"Bearer {await self._tokens.get()}"}
        return self._headers

    async def close(self) -> None:
        if source := self._signer or self._tokens:
            await source.close()


def _pair(kind: str, name: str | None, secret: SecretStr | None) -> dict[str, str]:
    # A secret saved to a file usually ends in a line break.
    value = (reveal(secret) or "").strip()
    if not name and not value:
        return {}
    if not name or not value:
        raise SemguardError(f"embeddings.auth.{kind}_name and {kind}_value go together, and neither may be empty")
    if kind == "header" and not (re.fullmatch(r"[\w.-]+", name, re.ASCII) and re.fullmatch(r"[ -~]+", value)):
        raise SemguardError("embeddings.auth.header_name or header_value has a character that a header cannot carry")
    return {name: value}


def _bearer_tokens(settings: EmbeddingsSettings) -> Renewing[str] | None:
    auth = settings.auth
    if auth.azure_use_managed_identity:
        return azure_tokens(
            OPENAI_SCOPE,
            client_id=auth.azure_client_id,
            client_secret=auth.azure_client_secret,
            tenant_id=auth.azure_tenant_id,
        )
    if auth.gcp_use_service_account:
        return gcp_tokens(
            auth.gcp_service_account_json, metadata_url=auth.gcp_metadata_url, oauth_token_url=auth.gcp_oauth_token_url
        )
    return None


def _signer(settings: EmbeddingsSettings) -> AwsSigner:
    options = settings.model.options.bedrock
    identity = AwsIdentity(
        region=options.aws_region,
        access_key_id=settings.auth.aws_access_key_id,
        secret_access_key=settings.auth.aws_secret_access_key,
        role_arn=options.aws_assume_role_arn,
        role_session_name=options.aws_role_session_name,
        sts_endpoint_url=options.aws_sts_endpoint_url,
    )
    return AwsSigner(identity, "bedrock")
