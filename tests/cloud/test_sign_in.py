import logging
import os
from unittest.mock import patch
from urllib.parse import parse_qsl, urlsplit

import httpx
import pytest
from pydantic import SecretStr

from semguard.cloud.aws import AwsIdentity, AwsSigner, elasticache_tokens, resolve_region
from semguard.cloud.azure import OPENAI_SCOPE, REDIS_SCOPE, azure_tokens, object_id
from semguard.cloud.gcp import gcp_tokens
from semguard.errors import SemguardError
from tests.support.cloud import (
    ACCESS_KEY_ID,
    REGION,
    ROLE_ARN,
    SECRET_ACCESS_KEY,
    FakeEntra,
    FakeGoogle,
    FakeSts,
    closing,
    renewed,
    sigv4_signature,
)
from tests.support.llm import FakeLlm

KEYS = {"access_key_id": SecretStr(ACCESS_KEY_ID), "secret_access_key": SecretStr(SECRET_ACCESS_KEY)}


@pytest.fixture(autouse=True)
def environment():
    with patch.dict(os.environ):
        yield


@pytest.fixture
def sts():
    with FakeSts() as server:
        yield server


@pytest.fixture
def entra():
    with FakeEntra() as server:
        os.environ.update(server.authority_env())
        yield server


@pytest.fixture
def google():
    with FakeGoogle() as server:
        yield server


def test_the_independent_signer_reproduces_the_vector_that_aws_publishes():
    headers = {"host": "example.amazonaws.com", "x-amz-date": "20150830T123600Z"}
    secret, scope = "wJalrXUtnFEMI/K7MDENG+bPxRfiCYEXAMPLEKEY", "20150830/us-east-1/service/aws4_request"
    signature = sigv4_signature(secret, "GET", "/", [], headers, b"", headers["x-amz-date"], scope)
    assert signature == "5fa00fa31553b73ebf1942676e86291e8372ff2a2260956d9b8aae1d763fbf31"


async def who_signs(signer, sts, sent=b"{}"):
    with FakeLlm() as service:
        url = f"{service.url}/model/arn%3Aaws%2Fx/invoke?a=b%20c"
        httpx.post(url, headers=await signer.sign(url, {"content-type": "application/json"}, b"{}"), content=sent)
    return sts.keys.signer_of(service.requests[0], "bedrock")


async def test_static_keys_sign_the_path_query_and_body(sts):
    async with closing(AwsSigner(AwsIdentity(region=REGION, **KEYS), "bedrock")) as signer:
        assert await who_signs(signer, sts) == ACCESS_KEY_ID
        assert await who_signs(signer, sts, sent=b"[]") is None


@pytest.mark.parametrize("source", ["role", "irsa", "pod identity", "role from pod identity"])
async def test_temporary_aws_keys_are_renewed(sts, source):
    settings = {"role_arn": ROLE_ARN, "sts_endpoint_url": sts.url} if "role" in source else {}
    if source == "role":
        settings |= KEYS
    else:
        os.environ.update(sts.irsa_env() if source == "irsa" else sts.pod_identity_env())
    sts.lifetime = 2
    async with closing(AwsSigner(AwsIdentity(region=REGION, **settings), "bedrock")) as signer:
        first = await renewed(signer.credentials, None)
        sts.lifetime = 3600
        second = await renewed(signer.credentials, first)
        assert await who_signs(signer, sts) == second.access_key != first.access_key


async def test_configured_keys_win_over_the_environment(sts):
    os.environ.update(AWS_ACCESS_KEY_ID="AKIAOTHER", AWS_SECRET_ACCESS_KEY="other", AWS_REGION=REGION)
    async with closing(AwsSigner(AwsIdentity(**KEYS), "bedrock")) as signer:
        assert await who_signs(signer, sts) == ACCESS_KEY_ID


@pytest.mark.parametrize("serverless", [True, False])
async def test_an_elasticache_token_is_a_presigned_connect(sts, serverless):
    identity = AwsIdentity(region=REGION, role_arn=ROLE_ARN, sts_endpoint_url=sts.url, **KEYS)
    async with closing(elasticache_tokens(identity, "My-Cache", "guard", serverless=serverless)) as tokens:
        token = await tokens.get()
    query = dict(parse_qsl(urlsplit(token).query))
    assert token.startswith("my-cache/?")
    assert (query["Action"], query["User"], query["X-Amz-Expires"]) == ("connect", "guard", "900")
    assert query.get("ResourceType") == ("ServerlessCache" if serverless else None)
    assert [sts.keys.signer_of_token(token)] == list(sts.issued)


async def test_aws_failures_are_one_line_without_secrets(sts, caplog):
    caplog.set_level(logging.DEBUG)
    identity = AwsIdentity(region=REGION, role_arn=ROLE_ARN + "-other", sts_endpoint_url=sts.url, **KEYS)
    async with closing(AwsSigner(identity, "bedrock")) as signer:
        with pytest.raises(SemguardError, match=r"^AWS sign-in failed: STS refused AssumeRole \(AccessDenied\)$"):
            await signer.credentials.get()
    assert ACCESS_KEY_ID not in caplog.text
    async with closing(AwsSigner(AwsIdentity(region=REGION), "bedrock")) as signer:
        with pytest.raises(SemguardError, match="no credentials were found"):
            await signer.credentials.get()
    with pytest.raises(SemguardError, match="both or neither"):
        AwsSigner(AwsIdentity(region=REGION, access_key_id=KEYS["access_key_id"]), "bedrock")


@pytest.mark.parametrize(("region", "message"), [(None, "no AWS region"), ("Ireland", "not a region name")])
def test_a_missing_or_malformed_region_is_explained(region, message):
    with pytest.raises(SemguardError, match=message):
        resolve_region(region)


def client_secret(secret=FakeEntra.CLIENT_SECRET):
    return {"tenant_id": FakeEntra.TENANT_ID, "client_id": FakeEntra.CLIENT_ID, "client_secret": SecretStr(secret)}


@pytest.mark.parametrize("source", ["secret", "workload_identity", "managed_identity"])
async def test_entra_tokens_are_renewed(entra, source):
    if source != "secret":
        os.environ.update(getattr(entra, f"{source}_env")())
    entra.lifetime = 3
    async with closing(azure_tokens(REDIS_SCOPE, **(client_secret() if source == "secret" else {}))) as tokens:
        first = await renewed(tokens, None)
        entra.lifetime = 3600
        token = await renewed(tokens, first)
    assert entra.accepts(token)
    assert (entra.audience(token), object_id(token)) == ("https://redis.azure.com", entra.OBJECT_ID)


async def test_azure_failures_are_one_line_without_secrets(entra, caplog):
    caplog.set_level(logging.DEBUG)
    async with closing(azure_tokens(OPENAI_SCOPE, **client_secret("hunter2"))) as tokens:
        with pytest.raises(SemguardError, match=r"Entra refused the credentials \(AADSTS7000215\)$"):
            await tokens.get()
    assert "hunter2" not in caplog.text
    with pytest.raises(SemguardError, match="needs azure_client_id and azure_tenant_id"):
        azure_tokens(OPENAI_SCOPE, client_secret=SecretStr("hunter2"))
    with pytest.raises(SemguardError, match="no object id"):
        object_id("opaque")


@pytest.mark.parametrize("source", ["key", "variable", "token url", "metadata url", "metadata host", "default"])
async def test_google_tokens_are_renewed(google, source):
    moved = SecretStr(google.service_account_json(token_uri=f"{google.url}/gone"))
    settings = {
        "key": {"service_account_json": SecretStr(google.service_account_json())},
        "token url": {"service_account_json": moved, "oauth_token_url": f"{google.url}/token"},
        "metadata url": {"metadata_url": google.url + google.METADATA_PATH},
        "metadata host": {"metadata_url": google.url},
    }
    variables = {
        "variable": {"GCP_SERVICE_ACCOUNT": google.service_account_json()},
        "default": google.default_credentials_env(),
    }
    os.environ.update(variables.get(source, {}))
    google.lifetime = 1
    async with closing(gcp_tokens(**settings.get(source, {}))) as tokens:
        first = await renewed(tokens, None)
        google.lifetime = 3600
        assert google.accepts(await renewed(tokens, first))


async def test_google_failures_are_one_line_without_secrets(google):
    with pytest.raises(SemguardError, match="not the content of a service account's JSON key file"):
        gcp_tokens(SecretStr('{"private_key": "hunter2"}'))
    async with closing(gcp_tokens(SecretStr(google.service_account_json(client_email="x@example.com")))) as tokens:
        with pytest.raises(SemguardError, match=r"Google gave no token \(invalid_grant\)$"):
            await tokens.get()
