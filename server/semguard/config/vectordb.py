"""A plugin's `vectordb` block."""

from typing import Annotated, Any, Literal

from pydantic import Field, SecretStr, StringConstraints

from semguard.config.base import Distance, Port, Settings, deprecated, is_unset, no_effect

Milliseconds = Annotated[int, Field(ge=0, le=2**31 - 2)]
HostAndPort = Annotated[str, StringConstraints(pattern=r"^.+:[0-9]+$")]


class CloudAuthentication(Settings):
    auth_provider: Literal["aws", "azure", "gcp"] | None = Field(None, description="The cloud that issues tokens.")
    aws_cache_name: str | None = Field(None, description="The ElastiCache or MemoryDB name.")
    aws_region: str | None = Field(None, description="The cache's region.")
    aws_access_key_id: SecretStr | None = Field(None, description="A static key, used before the AWS_* variables.")
    aws_secret_access_key: SecretStr | None = Field(None, description="The secret of that key.")
    aws_assume_role_arn: str | None = Field(None, description="A role to assume.")
    aws_role_session_name: str | None = Field(None, description="The session name for that role.")
    aws_is_serverless: bool = Field(True, description="Whether the cache is serverless.")
    azure_client_id: str | None = Field(None, description="The application or user-assigned identity.")
    azure_client_secret: SecretStr | None = Field(None, description="The application's secret.")
    azure_tenant_id: str | None = Field(None, description="The application's tenant.")
    gcp_service_account_json: SecretStr | None = Field(None, description="The service account's key, as JSON text.")


class SentinelNode(Settings):
    host: str = Field("127.0.0.1", description="A Sentinel's address.")
    port: Port = Field(6379, description="Its port.")


class ClusterNode(Settings):
    ip: str = Field("127.0.0.1", description="A node's address or host name.")
    port: Port = Field(6379, description="Its port.")


def _nodes(addresses: Any, host_key: str) -> list[dict[str, str]]:
    """What is not `host:port` is left out here, and reported under the key that holds it."""
    parts = [str(address).rpartition(":") for address in addresses] if isinstance(addresses, list | tuple) else []
    return [{host_key: host.strip("[]"), "port": port} for host, _, port in parts if host and port.isdigit()]


class RedisSettings(Settings):
    host: str = Field("127.0.0.1", description="A standalone server's address.")
    port: Port = Field(6379, description="Its port.")
    username: str | None = Field(None, description="The ACL user.")
    password: SecretStr | None = Field(None, description="That user's password.")
    database: int = Field(0, ge=0, description="The database number.")
    ssl: bool = Field(False, description="Connect with TLS.")
    ssl_verify: bool = Field(True, description="Check the server's certificate.")
    server_name: str | None = Field(None, description="The name for SNI and the certificate check.")
    connect_timeout: Milliseconds = Field(2000, description="Milliseconds to connect.")
    send_timeout: Milliseconds = Field(2000, description="Milliseconds to send a command.")
    read_timeout: Milliseconds = Field(2000, description="Milliseconds to wait for a reply.")
    keepalive_pool_size: int = Field(256, ge=1, le=2**31 - 2, description="The most connections to one server.")
    keepalive_backlog: int | None = no_effect("a check waits for a connection until its own timeout")
    sentinel_master: str | None = Field(None, description="The name that the Sentinels know the master by.")
    sentinel_role: Literal["master", "slave", "any"] | None = Field(None, description="Which server is searched.")
    sentinel_nodes: tuple[SentinelNode, ...] = Field((), description="The Sentinels; selects Sentinel.")
    sentinel_username: str | None = Field(None, description="The ACL user on the Sentinels.")
    sentinel_password: SecretStr | None = Field(None, description="That user's password.")
    cluster_nodes: tuple[ClusterNode, ...] = Field((), description="Nodes to start from; selects Cluster.")
    cluster_max_redirections: int = Field(5, ge=0, description="How often a command follows a redirection.")
    connection_is_proxied: bool = no_effect("a proxy must pass on the search commands as they are", False)
    cloud_authentication: CloudAuthentication = Field(
        CloudAuthentication(), description="Sign in with a cloud's tokens in place of a password."
    )
    timeout: Milliseconds | None = deprecated("connect_timeout, send_timeout and read_timeout")
    sentinel_addresses: tuple[HostAndPort, ...] = deprecated("sentinel_nodes", ())
    cluster_addresses: tuple[HostAndPort, ...] = deprecated("cluster_nodes", ())

    @classmethod
    def _expand(cls, written: Any) -> Any:
        if not isinstance(written, dict):
            return written
        older = {
            **dict.fromkeys(("connect_timeout", "send_timeout", "read_timeout"), written.get("timeout")),
            "sentinel_nodes": _nodes(written.get("sentinel_addresses"), "host"),
            "cluster_nodes": _nodes(written.get("cluster_addresses"), "ip"),
        }
        return {**written, **{key: value for key, value in older.items() if is_unset(written.get(key))}}


class PgvectorSettings(Settings):
    host: str = Field("127.0.0.1", description="The server's address.")
    port: Port = Field(5432, description="Its port.")
    database: str = Field("kong-pgvector", description="The database.")
    user: str = Field("postgres", description="The user.")
    password: SecretStr | None = Field(None, description="That user's password.")
    timeout: float = Field(5000, ge=0, description="Milliseconds to connect, and for each statement.")
    ssl: bool = Field(False, description="Connect with TLS.")
    ssl_required: bool = Field(False, description="Refuse a server that has no TLS.")
    ssl_verify: bool = Field(True, description="Check the server's certificate.")
    ssl_version: Literal["tlsv1_2", "tlsv1_3", "any"] = Field("tlsv1_2", description="The lowest TLS version.")
    ssl_cert: str | None = Field(None, description="The client certificate's file.")
    ssl_cert_key: str | None = Field(None, description="The file of that certificate's key.")


class VectorDbSettings(Settings):
    strategy: Literal["memory", "redis", "pgvector"] = Field(
        "memory", description="Where rule vectors are kept and searched; redis covers Valkey."
    )
    dimensions: int | None = Field(None, ge=1, le=65536, description="The vector size to ask for and expect.")
    distance_metric: Literal["cosine", "euclidean"] = Field("cosine", description="What thresholds measure.")
    threshold: Distance | None = Field(None, description="The greatest distance that matches; higher matches more.")
    redis: RedisSettings = Field(RedisSettings(), description="For strategy redis.")
    pgvector: PgvectorSettings = Field(PgvectorSettings(), description="For strategy pgvector.")
