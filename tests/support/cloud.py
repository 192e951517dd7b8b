"""Loopback stand-ins for the three clouds' token endpoints, and a SigV4 check that does not use botocore.

Each is a context manager. Set `lifetime` (seconds) for the next credentials and `broken` to answer 500. `issued` maps
each credential to its expiry, and `on_issue(credential, expires_at)` runs before the client gets it. The `*_env`
methods give the environment variables that point a vendor's library here.
"""

import asyncio
import base64
import hashlib
import hmac
import json
import re
import secrets
import ssl
import tempfile
import time
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from urllib.parse import parse_qsl, quote, urlsplit

import jwt
import trustme
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from semguard.errors import SemguardError
from tests.support.llm import FakeLlm, Reply
from tests.support.samples import json_reply

REGION = "eu-west-1"
ACCESS_KEY_ID = "AKIASEMGUARDTEST"
SECRET_ACCESS_KEY = "static-secret-access-key"
STATIC_KEYS = {"aws_access_key_id": ACCESS_KEY_ID, "aws_secret_access_key": SECRET_ACCESS_KEY}
ROLE_ARN = "arn:aws:iam::123456789012:role/semguard"
WORKLOAD_TOKEN = "projected-service-account-token"


@asynccontextmanager
async def closing(resource):
    try:
        yield resource
    finally:
        await resource.close()


def loopback_tls(folder):
    """A server context for `localhost`, and the file of the authority that vouches for it."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("localhost", "127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(path := Path(folder, "ca.pem"))
    return context, str(path)


def sigv4_signature(secret, method, path, query, headers, body, timestamp, scope):
    """`path` is as sent, `query` is decoded pairs, and `headers` are the signed ones by lower-case name."""
    pairs = sorted((quote(name, safe=""), quote(value, safe="")) for name, value in query)
    canonical = [
        method,
        quote(path),
        "&".join(f"{name}={value}" for name, value in pairs),
        "".join(f"{name}:{' '.join(headers[name].split())}\n" for name in sorted(headers)),
        ";".join(sorted(headers)),
        hashlib.sha256(body).hexdigest(),
    ]
    digest = hashlib.sha256("\n".join(canonical).encode()).hexdigest()
    key = f"AWS4{secret}".encode()
    for part in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{timestamp}\n{scope}\n{digest}"]:
        key = hmac.digest(key, part.encode(), "sha256")
    return key.hex()


class AwsKeys:
    """The keys that AWS would know: the static pair, and whatever a `FakeSts` has issued."""

    def __init__(self):
        self._known = {ACCESS_KEY_ID: (SECRET_ACCESS_KEY, None, float("inf"))}

    def add(self, key_id, secret, session_token, expires_at):
        self._known[key_id] = (secret, session_token, expires_at)

    def signer_of(self, request, service):
        """The access key id that validly signed a received request, or None."""
        pattern = r"AWS4-HMAC-SHA256 Credential=(\S+), SignedHeaders=(\S+), Signature=(\w+)"
        if not (match := re.fullmatch(pattern, request.headers.get("authorization", ""))):
            return None
        headers = {name: request.headers.get(name, "") for name in match[2].split(";")}
        if not {"host", "x-amz-date"} <= headers.keys():
            return None
        url = urlsplit(request.path)
        signed = (request.method, url.path, parse_qsl(url.query), headers, request.body, headers["x-amz-date"])
        return self._verify(match[1], headers.get("x-amz-security-token"), match[3], service, signed)

    def signer_of_token(self, token, service="elasticache"):
        """The access key id that validly presigned an IAM token for Redis, or None."""
        url = urlsplit(f"http://{token}")
        query = dict(parse_qsl(url.query))
        signature = query.pop("X-Amz-Signature")
        signed = ("GET", url.path, query.items(), {"host": url.netloc}, b"", query["X-Amz-Date"])
        return self._verify(query["X-Amz-Credential"], query.get("X-Amz-Security-Token"), signature, service, signed)

    def _verify(self, credential, session_token, signature, service, signed):
        key_id, scope = credential.split("/", 1)
        secret, expected_token, expires_at = self._known.get(key_id, ("", None, 0))
        signed_at = datetime.strptime(signed[-1], "%Y%m%dT%H%M%S%z").timestamp()
        valid = (
            time.time() < expires_at
            and abs(time.time() - signed_at) < 900
            and session_token == expected_token
            and scope == f"{signed[-1][:8]}/{REGION}/{service}/aws4_request"
            and signature == sigv4_signature(secret, *signed, scope)
        )
        return key_id if valid else None


class _TokenEndpoint(FakeLlm):
    def __init__(self, lifetime=3600, tls=False):
        self._folder = tempfile.TemporaryDirectory()
        context, self.ca_file = loopback_tls(self._folder.name) if tls else (None, None)
        super().__init__(context)
        self.lifetime, self.broken, self.issued, self.on_issue = lifetime, False, {}, None
        self.reply = lambda request: Reply(status=500) if self.broken else self._answer(request)

    def __exit__(self, *error):
        super().__exit__(*error)
        self._folder.cleanup()

    def accepts(self, credential):
        return time.time() < self.issued.get(credential, 0)

    def _issue(self, credential):
        expires_at = self.issued[credential] = time.time() + self.lifetime
        if self.on_issue:
            self.on_issue(credential, expires_at)
        return expires_at

    def _file(self, name, text):
        (path := Path(self._folder.name, name)).write_text(text)
        return str(path)


class FakeSts(_TokenEndpoint):
    """AssumeRole, AssumeRoleWithWebIdentity (IRSA) and the Pod Identity agent. Credentials are access key ids."""

    def __init__(self, lifetime=3600):
        super().__init__(lifetime)
        self.keys = AwsKeys()

    def irsa_env(self):
        token = self._file("token", WORKLOAD_TOKEN)
        return {"AWS_ROLE_ARN": ROLE_ARN, "AWS_WEB_IDENTITY_TOKEN_FILE": token, "AWS_ENDPOINT_URL_STS": self.url}

    def pod_identity_env(self):
        return {
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{self.url}/v1/credentials",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": self._file("token", WORKLOAD_TOKEN),
        }

    def _answer(self, request):
        if request.path == "/v1/credentials":
            if request.headers["authorization"] != WORKLOAD_TOKEN:
                return Reply(status=401)
            return json_reply(self._new_keys("Token"))
        form = dict(parse_qsl(request.body.decode()))
        action = form["Action"]
        if action == "AssumeRole":
            known = self.keys.signer_of(request, "sts")
        else:
            known = form["WebIdentityToken"] == WORKLOAD_TOKEN
        if not known or form["RoleArn"] != ROLE_ARN:
            error = f"<Error><Code>AccessDenied</Code><Message>{request.headers['authorization']}</Message></Error>"
            return Reply(f"<ErrorResponse>{error}</ErrorResponse>".encode(), "text/xml", 403)
        fields = "".join(f"<{name}>{value}</{name}>" for name, value in self._new_keys("SessionToken").items())
        result = f"<{action}Result><Credentials>{fields}</Credentials></{action}Result>"
        return Reply(f"<{action}Response>{result}</{action}Response>".encode(), "text/xml")

    def _new_keys(self, token_field):
        key_id, secret = f"ASIA{secrets.token_hex(8).upper()}", secrets.token_hex(20)
        token = base64.b64encode(secrets.token_bytes(47)).decode()
        self.keys.add(key_id, secret, token, time.time() + self.lifetime)
        expiration = datetime.fromtimestamp(self._issue(key_id), UTC).isoformat()
        return {"AccessKeyId": key_id, "SecretAccessKey": secret, token_field: token, "Expiration": expiration}


class FakeEntra(_TokenEndpoint):
    """Client secret, workload identity and App Service's managed identity. `lifetime` is whole seconds, 2 or more."""

    TENANT_ID = "11111111-1111-1111-1111-111111111111"
    CLIENT_ID = "22222222-2222-2222-2222-222222222222"
    OBJECT_ID = "33333333-3333-3333-3333-333333333333"
    CLIENT_SECRET = "entra-client-secret"

    def __init__(self, lifetime=3600):
        super().__init__(lifetime, tls=True)

    def secret_settings(self):
        """Kong's fields; use them with `authority_env`."""
        return {
            "azure_tenant_id": self.TENANT_ID,
            "azure_client_id": self.CLIENT_ID,
            "azure_client_secret": self.CLIENT_SECRET,
        }

    def authority_env(self):
        return {"AZURE_AUTHORITY_HOST": self.url, "REQUESTS_CA_BUNDLE": self.ca_file}

    def workload_identity_env(self):
        return self.authority_env() | {
            "AZURE_TENANT_ID": self.TENANT_ID,
            "AZURE_CLIENT_ID": self.CLIENT_ID,
            "AZURE_FEDERATED_TOKEN_FILE": self._file("token", WORKLOAD_TOKEN),
        }

    def managed_identity_env(self):
        return self.authority_env() | {"IDENTITY_ENDPOINT": f"{self.url}/msi", "IDENTITY_HEADER": WORKLOAD_TOKEN}

    @staticmethod
    def audience(token):
        return jwt.decode(token, options={"verify_signature": False})["aud"]

    def _answer(self, request):
        url, tenant = urlsplit(request.path), f"{self.url}/{self.TENANT_ID}"
        if url.path.endswith("openid-configuration"):
            endpoints = {f"{name}_endpoint": f"{tenant}/oauth2/v2.0/{name}" for name in ("authorization", "token")}
            return json_reply({"issuer": f"{tenant}/v2.0", **endpoints})
        if url.path == "/msi" and request.headers["x-identity-header"] == WORKLOAD_TOKEN:
            return self._token(dict(parse_qsl(url.query))["resource"])
        form = dict(parse_qsl(request.body.decode()))
        proven = form.get("client_secret") == self.CLIENT_SECRET or form.get("client_assertion") == WORKLOAD_TOKEN
        if proven and form["client_id"] == self.CLIENT_ID:
            return self._token(form["scope"].removesuffix("/.default"))
        description = f"AADSTS7000215: Invalid client secret provided: {form.get('client_secret')}"
        return json_reply({"error": "invalid_client", "error_description": description}, status=401)

    def _token(self, resource):
        token = jwt.encode({"oid": self.OBJECT_ID, "aud": resource, "uti": secrets.token_hex(8)}, "k" * 32)
        times = {"expires_on": int(self._issue(token)), "expires_in": self.lifetime}
        return json_reply({"access_token": token, "token_type": "Bearer", "resource": resource, **times})


@cache
def _rsa_key():
    return rsa.generate_private_key(65537, 2048)


class FakeGoogle(_TokenEndpoint):
    """The OAuth token endpoint, which checks the service account's signature, and the metadata server."""

    EMAIL = "semguard@project.iam.gserviceaccount.com"
    METADATA_PATH = "/computeMetadata/v1/instance/service-accounts/default/token"

    def service_account_json(self, **fields):
        pem = _rsa_key().private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        account = {"type": "service_account", "project_id": "project", "client_email": self.EMAIL}
        return json.dumps(account | {"private_key": pem.decode(), "token_uri": f"{self.url}/token"} | fields)

    def default_credentials_env(self):
        return {"GOOGLE_APPLICATION_CREDENTIALS": self._file("key.json", self.service_account_json())}

    def _answer(self, request):
        if request.path == self.METADATA_PATH:
            known = request.headers["metadata-flavor"] == "Google"
        elif request.path == "/token":
            assertion = dict(parse_qsl(request.body.decode()))["assertion"]
            claims = jwt.decode(assertion, _rsa_key().public_key(), ["RS256"], options={"verify_aud": False})
            known = claims["iss"] == self.EMAIL and claims["scope"].endswith("/auth/cloud-platform")
        else:
            return Reply(status=404)
        if not known:
            return json_reply({"error": "invalid_grant", "error_description": "Invalid grant"}, status=400)
        self._issue(token := f"ya29.{secrets.token_hex(16)}")
        return json_reply({"access_token": token, "token_type": "Bearer", "expires_in": self.lifetime})


async def renewed(credential, known):
    """Wait, through any failed renewals, for a value other than `known`."""
    async with asyncio.timeout(30):
        while True:
            with suppress(SemguardError):
                if (value := await credential.get()) != known:
                    return value
            await asyncio.sleep(0.01)
