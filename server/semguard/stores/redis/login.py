"""The AUTH command for a password or for a cloud's token."""

from pydantic import SecretStr

from semguard.cloud import aws, azure, gcp
from semguard.cloud.renewing import Renewing, reveal
from semguard.config.vectordb import RedisSettings
from semguard.errors import SemguardError
from semguard.stores.redis.connection import Command

# These accept a token over TLS only, yet Kong's examples for them leave `ssl` unset.
TLS_ONLY_DOMAINS = (".amazonaws.com", ".amazonaws.com.cn", ".redis.azure.net", ".redis.cache.windows.net")


def password_login(username: str | None, password: SecretStr | None) -> Command:
    """Empty where there is nothing to sign in with."""
    secret = reveal(password)
    if username:
        return ("AUTH", username, secret or "")
    return ("AUTH", secret) if secret else ()


def needs_tls(settings: RedisSettings) -> bool:
    has_token = settings.cloud_authentication.auth_provider is not None
    return settings.ssl or (has_token and _host(settings).endswith(TLS_ONLY_DOMAINS))


class Login:
    def __init__(self, settings: RedisSettings) -> None:
        self._settings = settings
        self._tokens = _tokens(settings)
        self.expires = self._tokens is not None

    async def current(self) -> Command:
        if self._tokens is None:
            return password_login(self._settings.username, self._settings.password)
        token, user = await self._tokens.get(), self._settings.username
        if not user and self._settings.cloud_authentication.auth_provider == "azure":
            user = azure.object_id(token)
        return ("AUTH", user, token) if user else ("AUTH", token)

    async def close(self) -> None:
        if self._tokens:
            await self._tokens.close()


def _tokens(settings: RedisSettings) -> Renewing[str] | None:
    cloud = settings.cloud_authentication
    if cloud.auth_provider == "aws":
        return _aws_tokens(settings)
    if cloud.auth_provider == "azure":
        return azure.azure_tokens(
            azure.REDIS_SCOPE,
            client_id=cloud.azure_client_id,
            client_secret=cloud.azure_client_secret,
            tenant_id=cloud.azure_tenant_id,
        )
    if cloud.auth_provider == "gcp":
        return gcp.gcp_tokens(cloud.gcp_service_account_json)
    return None


def _aws_tokens(settings: RedisSettings) -> Renewing[str]:
    cloud = settings.cloud_authentication
    if not (settings.username and cloud.aws_cache_name):
        raise SemguardError(
            "IAM sign-in to Redis needs vectordb.redis.username and cloud_authentication.aws_cache_name"
        )
    identity = aws.AwsIdentity(
        region=cloud.aws_region,
        access_key_id=cloud.aws_access_key_id,
        secret_access_key=cloud.aws_secret_access_key,
        role_arn=cloud.aws_assume_role_arn,
        role_session_name=cloud.aws_role_session_name,
    )
    # Kong's schema has no switch for MemoryDB, which has its own signing name and is never serverless.
    if ".memorydb." in _host(settings):
        return aws.elasticache_tokens(
            identity, cloud.aws_cache_name, settings.username, serverless=False, service="memorydb"
        )
    return aws.elasticache_tokens(identity, cloud.aws_cache_name, settings.username, serverless=cloud.aws_is_serverless)


def _host(settings: RedisSettings) -> str:
    host = settings.cluster_nodes[0].ip if settings.cluster_nodes else settings.host
    return (settings.server_name or host).lower().rstrip(".")
