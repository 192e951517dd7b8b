"""Google Cloud access tokens, through google-auth."""

import json
import os
import re
import time
from collections.abc import Callable
from datetime import UTC
from typing import Any
from urllib.parse import urlsplit

from pydantic import SecretStr

from semguard.cloud.renewing import SIGN_IN_TIMEOUT_SECONDS, Lease, Renewing, reveal, silence
from semguard.errors import SemguardError, import_extra

_SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
_METADATA_TOKEN_PATH = "/computeMetadata/v1/instance/service-accounts/default/token"


def gcp_tokens(
    service_account_json: SecretStr | None = None,
    *,
    metadata_url: str | None = None,
    oauth_token_url: str | None = None,
) -> Renewing[str]:
    """Sign in by service account key if there is one, else at the given metadata server, else by Google's defaults."""
    transport = import_extra("google.auth.transport.requests", "gcp")
    silence("google.auth", "google.oauth2", "urllib3")
    key = reveal(service_account_json) or os.environ.get("GCP_SERVICE_ACCOUNT")
    account = _service_account(key, oauth_token_url) if key else None

    def fetch() -> Lease[str]:
        with import_extra("requests", "gcp").Session() as session:
            send = transport.Request(session)

            def request(*arguments: Any, **options: Any) -> Any:
                return send(*arguments, **options | {"timeout": SIGN_IN_TIMEOUT_SECONDS})

            if account is None and metadata_url:
                return _ask_metadata_server(metadata_url, request)
            return _refresh(account, request)

    return Renewing("Google Cloud", fetch)


def _service_account(key: str, token_url: str | None) -> Any:
    accounts = import_extra("google.oauth2.service_account", "gcp")
    try:
        fields = {"token_uri": "https://oauth2.googleapis.com/token"} | json.loads(key)
        if token_url:
            fields["token_uri"] = token_url
        return accounts.Credentials.from_service_account_info(fields, scopes=_SCOPES)
    except Exception:
        raise SemguardError(
            "gcp_service_account_json (or GCP_SERVICE_ACCOUNT) is not the content of a service account's JSON key file"
        ) from None


def _refresh(account: Any, request: Callable[..., Any]) -> Lease[str]:
    auth, errors = import_extra("google.auth", "gcp"), import_extra("google.auth.exceptions", "gcp")
    try:
        credentials = account or auth.default(scopes=_SCOPES, request=request)[0]
        credentials.refresh(request)
    except errors.DefaultCredentialsError:
        raise SemguardError(
            "no credentials were found: set gcp_service_account_json, or give the pod a workload identity"
        ) from None
    except errors.RefreshError as error:
        code = re.search(r"\b(invalid|unauthorized|access)_[a-z]+\b", str(error))
        raise SemguardError(f"Google gave no token ({code[0] if code else 'no code'})") from None
    return Lease(credentials.token, credentials.expiry.replace(tzinfo=UTC).timestamp())


def _ask_metadata_server(url: str, request: Callable[..., Any]) -> Lease[str]:
    """Kong's setting is the token's whole URL, while google-auth takes only a host, once, from the environment."""
    if not urlsplit(url).path.strip("/"):
        url = url.rstrip("/") + _METADATA_TOKEN_PATH
    asked_at = time.time()
    reply = request(url, headers={"Metadata-Flavor": "Google"})
    if reply.status != 200:
        raise SemguardError(f"gcp_metadata_url answered {reply.status}")
    token = json.loads(reply.data)
    return Lease(token["access_token"], asked_at + token["expires_in"])
