"""AWS credentials and Signature Version 4, through botocore."""

import math
import os
import re
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from pydantic import SecretStr

from semguard.cloud.renewing import SIGN_IN_TIMEOUT_SECONDS, Lease, Renewing, reveal, silence
from semguard.errors import SemguardError, import_extra

_ELASTICACHE_TOKEN_SECONDS = 900


@dataclass(frozen=True, slots=True, kw_only=True)
class AwsIdentity:
    """The given keys or else botocore's default chain, exchanged for a role if one is named."""

    # Unset: the region in the environment or the AWS profile.
    region: str | None = None
    access_key_id: SecretStr | None = None
    secret_access_key: SecretStr | None = None
    role_arn: str | None = None
    role_session_name: str | None = None
    sts_endpoint_url: str | None = None


class AwsSigner:
    """Signs requests to one service, with credentials that renew themselves."""

    def __init__(self, identity: AwsIdentity, service: str) -> None:
        _check(identity)
        self.region = resolve_region(identity.region)
        self._service = service
        self.credentials = Renewing("AWS", lambda: _fetch(identity, self.region))

    async def sign(self, url: str, headers: Mapping[str, str], body: bytes) -> dict[str, str]:
        """The headers for a POST of exactly this body to exactly this URL."""
        request = _botocore("awsrequest").AWSRequest("POST", url, dict(headers), body)
        _botocore("auth").SigV4Auth(await self.credentials.get(), self._service, self.region).add_auth(request)
        return dict(request.headers)

    async def close(self) -> None:
        await self.credentials.close()


def elasticache_tokens(
    identity: AwsIdentity, cache_name: str, user: str, *, serverless: bool, service: str = "elasticache"
) -> Renewing[str]:
    """Passwords for IAM authentication. MemoryDB takes the same token, signed for the service `memorydb`."""
    _check(identity)
    region = resolve_region(identity.region)
    query = {"Action": "connect", "User": user} | ({"ResourceType": "ServerlessCache"} if serverless else {})

    def fetch() -> Lease[str]:
        keys = _fetch(identity, region)
        expires_at = min(keys.expires_at, int(time.time()) + _ELASTICACHE_TOKEN_SECONDS)
        request = _botocore("awsrequest").AWSRequest("GET", f"http://{cache_name.lower()}/?{urlencode(query)}")
        _botocore("auth").SigV4QueryAuth(keys.value, service, region, _ELASTICACHE_TOKEN_SECONDS).add_auth(request)
        return Lease(request.url.removeprefix("http://"), expires_at)

    return Renewing("AWS", fetch)


def resolve_region(configured: str | None) -> str:
    # botocore reads AWS_DEFAULT_REGION only; Kong and EKS use AWS_REGION.
    region = configured or os.environ.get("AWS_REGION") or _profile_region()
    if not region:
        raise SemguardError("no AWS region is set: give aws_region, or set AWS_REGION")
    if not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)+", region):
        raise SemguardError(f"aws_region {region!r} is not a region name such as us-east-1")
    return region


def bedrock_endpoint(region: str) -> str:
    suffixes = {"cn": "amazonaws.com.cn", "eusc": "amazonaws.eu"}
    return f"https://bedrock-runtime.{region}.{suffixes.get(region.split('-')[0], 'amazonaws.com')}"


def _botocore(module: str) -> Any:
    return import_extra(f"botocore.{module}", "aws")


def _profile_region() -> str | None:
    try:
        region: str | None = _botocore("session").Session().get_config_variable("region")
    except _botocore("exceptions").BotoCoreError as error:
        raise SemguardError(f"the AWS profile cannot be read ({type(error).__name__})") from None
    return region


def _check(identity: AwsIdentity) -> None:
    _botocore("auth")
    silence("botocore", "urllib3")
    if bool(reveal(identity.access_key_id)) != bool(reveal(identity.secret_access_key)):
        raise SemguardError("aws_access_key_id and aws_secret_access_key go together: set both or neither")


def _fetch(identity: AwsIdentity, region: str) -> Lease[Any]:
    errors = _botocore("exceptions")
    try:
        # A new session each time: an old one hands back cached keys, and rests for minutes after one failure.
        session = _session(identity, region)
        return _assume_role(session, identity) if identity.role_arn else _own_keys(session)
    except errors.NoCredentialsError:
        raise SemguardError(
            "no credentials were found: set aws_access_key_id and aws_secret_access_key, or give the pod a role"
        ) from None
    except errors.ClientError as error:
        code = str(error.response.get("Error", {}).get("Code"))
        raise SemguardError(f"STS refused {error.operation_name} ({code if code.isalnum() else 'no code'})") from None


def _session(identity: AwsIdentity, region: str) -> Any:
    session = _botocore("session").Session()
    session.set_config_variable("region", region)
    timeouts = {"connect_timeout": SIGN_IN_TIMEOUT_SECONDS, "read_timeout": SIGN_IN_TIMEOUT_SECONDS}
    session.set_default_client_config(_botocore("config").Config(retries={"total_max_attempts": 1}, **timeouts))
    if key_id := reveal(identity.access_key_id):
        session.set_credentials(key_id, reveal(identity.secret_access_key))
    return session


def _own_keys(session: Any) -> Lease[Any]:
    credentials = session.get_credentials()
    if credentials is None:
        raise _botocore("exceptions").NoCredentialsError()
    keys = credentials.get_frozen_credentials()
    if not isinstance(credentials, _botocore("credentials").RefreshableCredentials):
        return Lease(keys)
    # botocore has no public way to ask when keys expire.
    expiry = credentials._expiry_time
    return Lease(keys, expiry.timestamp() if expiry else math.inf)


def _assume_role(session: Any, identity: AwsIdentity) -> Lease[Any]:
    with closing(session.create_client("sts", endpoint_url=identity.sts_endpoint_url or None)) as sts:
        reply = sts.assume_role(RoleArn=identity.role_arn, RoleSessionName=identity.role_session_name or "semguard")
    role = reply["Credentials"]
    keys = _botocore("credentials").ReadOnlyCredentials(
        role["AccessKeyId"], role["SecretAccessKey"], role["SessionToken"]
    )
    return Lease(keys, role["Expiration"].timestamp())
