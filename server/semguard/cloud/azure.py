"""Microsoft Entra access tokens, through azure-identity."""

import base64
import json
import os
import re
from typing import Any

from pydantic import SecretStr

from semguard.cloud.renewing import SIGN_IN_TIMEOUT_SECONDS, Lease, Renewing, reveal, silence
from semguard.errors import SemguardError, import_extra

REDIS_SCOPE = "https://redis.azure.com/.default"
OPENAI_SCOPE = "https://cognitiveservices.azure.com/.default"

_TRANSPORT = {"connection_timeout": SIGN_IN_TIMEOUT_SECONDS, "read_timeout": SIGN_IN_TIMEOUT_SECONDS, "retry_total": 0}


def azure_tokens(
    scope: str, *, client_id: str | None = None, client_secret: SecretStr | None = None, tenant_id: str | None = None
) -> Renewing[str]:
    """Sign in by client secret if there is one, else by workload identity if it is mounted, else managed identity."""
    identity = import_extra("azure.identity", "azure")
    silence("azure", "msal", "urllib3")
    client_id = client_id or os.environ.get("AZURE_CLIENT_ID")
    tenant_id = tenant_id or os.environ.get("AZURE_TENANT_ID")
    secret = reveal(client_secret) or os.environ.get("AZURE_CLIENT_SECRET")
    federated = bool(os.environ.get("AZURE_FEDERATED_TOKEN_FILE"))
    if (secret or federated) and not (client_id and tenant_id):
        method = "a client secret" if secret else "workload identity"
        raise SemguardError(f"Azure sign-in with {method} needs azure_client_id and azure_tenant_id")

    def credential() -> Any:
        # Discovery would ask the public cloud about an authority that only the operator can set.
        options = {"tenant_id": tenant_id, "client_id": client_id, "disable_instance_discovery": True, **_TRANSPORT}
        if secret:
            return identity.ClientSecretCredential(client_secret=secret, **options)
        if federated:
            return identity.WorkloadIdentityCredential(**options)
        return identity.ManagedIdentityCredential(client_id=client_id, **_TRANSPORT)

    def fetch() -> Lease[str]:
        try:
            # A new credential each time, since an old one answers from its cache until the last minutes.
            with credential() as source:
                token = source.get_token(scope)
        except identity.CredentialUnavailableError:
            raise SemguardError("no managed identity is available here, and no azure_client_secret is set") from None
        except Exception as error:
            if code := re.search(r"AADSTS\d+", str(error)):
                raise SemguardError(f"Entra refused the credentials ({code[0]})") from None
            raise
        return Lease(token.token, token.expires_on)

    return Renewing("Azure", fetch)


def object_id(token: str) -> str:
    """The principal that a token was issued to, which is its user name in Azure's Redis."""
    try:
        return str(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["oid"])
    except (ValueError, LookupError, TypeError):
        raise SemguardError("the Entra token names no object id: set the Redis username") from None
