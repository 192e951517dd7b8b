"""A plugin's `vectordb` block."""

from typing import Literal

from pydantic import SecretStr

from semguard.config.base import Settings


class CloudAuthentication(Settings):
    auth_provider: Literal["aws", "azure", "gcp"] | None = None
    aws_cache_name: str | None = None
    aws_region: str | None = None
    aws_access_key_id: SecretStr | None = None
    aws_secret_access_key: SecretStr | None = None
    aws_assume_role_arn: str | None = None
    aws_role_session_name: str | None = None
    aws_is_serverless: bool = True
    azure_client_id: str | None = None
    azure_client_secret: SecretStr | None = None
    azure_tenant_id: str | None = None
    gcp_service_account_json: SecretStr | None = None


class SentinelNode(Settings):
    host: str = "127.0.0.1"
    port: int = 6379


class ClusterNode(Settings):
    ip: str = "127.0.0.1"
    port: int = 6379


class RedisSettings(Settings):
    host: str = "127.0.0.1"
    port: int = 6379
    username: str | None = None
    password: SecretStr | None = None
    database: int = 0
    ssl: bool = False
    ssl_verify: bool = True
    server_name: str | None = None
    connect_timeout: int = 2000
    send_timeout: int = 2000
    read_timeout: int = 2000
    keepalive_pool_size: int = 256
    sentinel_master: str | None = None
    sentinel_role: Literal["master", "slave", "any"] | None = None
    sentinel_nodes: tuple[SentinelNode, ...] = ()
    sentinel_username: str | None = None
    sentinel_password: SecretStr | None = None
    cluster_nodes: tuple[ClusterNode, ...] = ()
    cluster_max_redirections: int = 5
    cloud_authentication: CloudAuthentication = CloudAuthentication()


class PgvectorSettings(Settings):
    host: str = "127.0.0.1"
    port: int = 5432
    database: str = "kong-pgvector"
    user: str = "postgres"
    password: SecretStr | None = None
    timeout: float = 5000
    ssl: bool = False
    ssl_required: bool = False
    ssl_verify: bool = True
    ssl_version: Literal["tlsv1_2", "tlsv1_3", "any"] = "tlsv1_2"
    ssl_cert: str | None = None
    ssl_cert_key: str | None = None


class VectorDbSettings(Settings):
    strategy: Literal["memory", "redis", "pgvector"] = "memory"
    dimensions: int | None = None
    distance_metric: Literal["cosine", "euclidean"] = "cosine"
    threshold: float | None = None
    redis: RedisSettings = RedisSettings()
    pgvector: PgvectorSettings = PgvectorSettings()
