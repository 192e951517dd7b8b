"""Each provider against a server that enforces its documented limits."""

import os
from unittest.mock import patch

import numpy as np
import pytest

from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.factory import create_embedder
from semguard.embeddings.providers import PROVIDERS
from semguard.errors import SemguardError
from tests.support.cloud import REGION, ROLE_ARN, STATIC_KEYS, FakeEntra, FakeGoogle, FakeSts, closing
from tests.support.providers import API_KEY, FakeProvider, meaning
from tests.support.samples import DENIED, HARMLESS

BEARER = {"header_name": "Authorization", "header_value": f"Bearer {API_KEY}"}
AZURE = {"azure": {"instance": "acme", "deployment_id": "embed"}}
BEDROCK = {"bedrock": {"aws_region": REGION}}
VERTEX = {"gemini": {"api_endpoint": "europe-west4-aiplatform.googleapis.com", "project_id": "p", "location_id": "l"}}
HOSTED = "/hf-inference/models/org/model/pipeline/feature-extraction"

# provider, model, dimensions, auth, options, the path of upstream_url
CASES = {
    "openai": ("openai", "text-embedding-3-small", 300, BEARER, {}, "/v1/embeddings"),
    "ada takes no dimensions": ("openai", "text-embedding-ada-002", 1536, BEARER, {}, ""),
    "openai-compatible": ("openai", "all-minilm", 384, BEARER, {}, "/v1/embeddings"),
    "azure": ("azure", "text-embedding-3-large", 300, {"header_name": "api-key", "header_value": API_KEY}, AZURE, ""),
    "mistral": ("mistral", "mistral-embed", 1024, BEARER, {}, ""),
    "codestral": ("mistral", "codestral-embed", 300, BEARER, {}, ""),
    "titan v2": ("bedrock", "amazon.titan-embed-text-v2:0", 256, STATIC_KEYS, BEDROCK, ""),
    "titan g1, api key": ("bedrock", "amazon.titan-embed-text-v1", 1536, BEARER, {}, ""),
    "cohere v3": ("bedrock", "cohere.embed-multilingual-v3", 1024, STATIC_KEYS, BEDROCK, ""),
    "cohere v4": ("bedrock", "eu.cohere.embed-v4:0", 256, STATIC_KEYS, BEDROCK, ""),
    "gemini": ("gemini", "gemini-embedding-001", 300, {"param_name": "key", "param_value": API_KEY}, {}, ""),
    "vertex": ("gemini", "text-embedding-005", 300, BEARER, VERTEX, ""),
    "vertex, one at a time": ("gemini", "gemini-embedding-001", 300, BEARER, VERTEX, ""),
    "vertex, embedContent": ("gemini", "gemini-embedding-2", 300, BEARER, VERTEX, ""),
    "huggingface": ("huggingface", "org/model", 384, BEARER, {}, HOSTED),
    "huggingface tei": ("huggingface", "org/model", 300, BEARER, {}, ""),
    "ollama": (
        "ollama",
        "all-minilm",
        300,
        {"param_name": "key", "param_value": API_KEY, "param_location": "body"},
        {},
        "",
    ),
    "ollama, openai route": ("ollama", "all-minilm", 384, BEARER, {}, "/v1/embeddings"),
}
# Their model is unknown and they cut in silence, so a text of one token for each byte can overrun a short window.
SILENT_SERVERS = ("openai-compatible", "huggingface", "ollama, openai route")


@pytest.fixture(scope="module")
def server():
    with FakeProvider(API_KEY) as provider:
        yield provider


@pytest.fixture
def provider(server):
    server.requests, server.texts, server.truncated, server.issuer = [], [], [], None
    with patch.dict(os.environ):
        yield server


def settings(provider, name, auth=None, **options):
    return EmbeddingsSettings(model={"provider": provider, "name": name, "options": options}, auth=auth or {})


def embedder_for(server, case, auth=None, **more):
    provider, name, dimensions, usual_auth, options, path = CASES[case]
    config = settings(provider, name, auth or usual_auth, upstream_url=server.url + path, **options | more)
    return closing(create_embedder(config, dimensions))


@pytest.mark.parametrize("case", CASES)
async def test_vectors_come_back_in_order_at_the_configured_size(provider, case):
    texts = [HARMLESS, DENIED, "Größe 尺寸"]
    async with embedder_for(provider, case) as embedder:
        embedded = await embedder.embed(texts)
    for text, each in zip(texts, embedded, strict=True):
        expected = meaning(text, CASES[case][2])
        assert np.allclose(each.vectors, [expected / np.linalg.norm(expected)], atol=1e-5)


@pytest.mark.parametrize("case", CASES)
async def test_many_texts_and_long_ones_fit_the_limits_with_nothing_cut(provider, case):
    rules = [f"rule{number}" for number in range(110)]
    long = " ".join(f"{HARMLESS} marker{number}" for number in range(120))
    unspaced = "短" if case in SILENT_SERVERS else "".join(chr(0x4E00 + number) for number in range(7500))
    async with embedder_for(provider, case) as embedder:
        embedded = await embedder.embed([*rules, long, unspaced, "a" + " " * 20_000 + "b"])
    assert provider.truncated == []
    assert {*rules, *long.split(), "a", "b"} <= set(" ".join(provider.texts).split())
    assert set(unspaced) <= set("".join(provider.texts))
    whole = meaning(long, CASES[case][2])
    assert embedded[len(rules)].vectors[0] @ whole / np.linalg.norm(whole) > 0.99


async def test_passages_share_a_request_with_the_whole_text(provider):
    text = " ".join(f"{HARMLESS} {number}" for number in range(12))
    async with embedder_for(provider, "openai") as embedder:
        [embedded] = await embedder.embed([text], passages=True)
    assert len(provider.requests) == 1
    assert provider.texts == [text[start:end] for start, end in embedded.spans]
    assert len(embedded.vectors) == len(embedded.spans) > 5


@pytest.mark.parametrize(
    ("provider", "name", "options", "url"),
    [
        ("openai", "m", {}, "https://api.openai.com/v1/embeddings"),
        (
            "azure",
            "m",
            AZURE,
            "https://acme.openai.azure.com/openai/deployments/embed/embeddings?api-version=2023-05-15",
        ),
        ("mistral", "m", {}, "https://api.mistral.ai/v1/embeddings"),
        (
            "bedrock",
            "amazon.titan-embed-text-v2:0",
            BEDROCK,
            "https://bedrock-runtime.eu-west-1.amazonaws.com/model/amazon.titan-embed-text-v2%3A0/invoke",
        ),
        ("gemini", "models/m", {}, "https://generativelanguage.googleapis.com/v1beta/models/m:batchEmbedContents"),
        (
            "gemini",
            "m",
            VERTEX,
            "https://europe-west4-aiplatform.googleapis.com/v1/projects/p/locations/l/publishers/google/models/m:predict",
        ),
        ("huggingface", "org/model", {}, f"https://router.huggingface.co{HOSTED}"),
        ("ollama", "m", {}, "http://localhost:11434/api/embed"),
    ],
)
def test_default_addresses(provider, name, options, url):
    assert PROVIDERS[provider](settings(provider, name, **options).model, None).url == url


async def test_provider_options_reach_the_request(provider):
    tuned = {"aws_region": REGION, "embeddings_normalize": True, "performance_config_latency": "optimized"}
    async with embedder_for(provider, "titan v2", bedrock=tuned) as embedder:
        await embedder.embed([HARMLESS])
    async with embedder_for(provider, "huggingface", huggingface={"use_cache": False, "wait_for_model": True}) as hub:
        await hub.embed([HARMLESS])
    titan, hosted = provider.requests
    assert titan.json()["normalize"] is True
    assert titan.headers["x-amzn-bedrock-performanceconfig-latency"] == "optimized"
    assert (hosted.headers["x-use-cache"], hosted.headers["x-wait-for-model"]) == ("false", "true")


async def test_bedrock_assumes_a_role(provider):
    with FakeSts() as sts:
        provider.keys = sts.keys
        role = {"aws_assume_role_arn": ROLE_ARN, "aws_role_session_name": "guard", "aws_sts_endpoint_url": sts.url}
        async with embedder_for(provider, "titan v2", bedrock={"aws_region": REGION, **role}) as embedder:
            await embedder.embed([HARMLESS])
    assert [sts.keys.signer_of(provider.requests[0], "bedrock")] == list(sts.issued)
    assert b"RoleSessionName=guard" in sts.requests[0].body


async def test_azure_signs_in_with_entra(provider):
    with FakeEntra() as provider.issuer:
        os.environ.update(provider.issuer.authority_env())
        auth = {"azure_use_managed_identity": True, **provider.issuer.secret_settings()}
        async with embedder_for(provider, "azure", auth) as embedder:
            await embedder.embed([HARMLESS])
    token = provider.requests[0].headers["authorization"].removeprefix("Bearer ")
    assert FakeEntra.audience(token) == "https://cognitiveservices.azure.com"


@pytest.mark.parametrize("source", ["key", "metadata"])
async def test_vertex_signs_in_with_a_service_account(provider, source):
    with FakeGoogle() as google:
        provider.issuer = google
        key = google.service_account_json(token_uri=f"{google.url}/gone")
        auth = {
            "key": {"gcp_service_account_json": key, "gcp_oauth_token_url": f"{google.url}/token"},
            "metadata": {"gcp_metadata_url": google.url + google.METADATA_PATH},
        }
        async with embedder_for(provider, "vertex", {"gcp_use_service_account": True, **auth[source]}) as embedder:
            await embedder.embed([HARMLESS])
    assert [provider.requests[0].headers["authorization"].removeprefix("Bearer ")] == list(google.issued)


@pytest.mark.parametrize(
    ("case", "auth"),
    [
        ("openai", {"header_name": "Authorization", "header_value": "Bearer hunter2"}),
        ("gemini", {"param_name": "key", "param_value": "hunter2"}),
        ("titan v2", STATIC_KEYS | {"aws_secret_access_key": "hunter2"}),
    ],
)
async def test_a_wrong_key_is_one_line_that_quotes_nothing(provider, case, auth):
    expected = rf"^the \w+ embeddings API at 127.0.0.1:{provider.port} answered 401: check the credentials$"
    async with embedder_for(provider, case, auth) as embedder:
        with pytest.raises(SemguardError, match=expected):
            await embedder.embed([HARMLESS])
    assert len(provider.requests) == 1


async def test_a_key_saved_with_a_line_break_works(provider):
    async with embedder_for(provider, "openai", BEARER | {"header_value": f"Bearer {API_KEY}\r\n"}) as embedder:
        await embedder.embed([HARMLESS])
    assert provider.texts == [HARMLESS]


@pytest.mark.parametrize(
    ("provider", "name", "auth", "options", "message"),
    [
        ("azure", "m", {}, {}, "needs embeddings.model.options.azure.instance"),
        ("bedrock", "amazon.nova", {}, BEDROCK, "takes amazon.titan-embed-text"),
        ("bedrock", "cohere.embed-v4:0", {}, {}, "no AWS region"),
        ("gemini", "m", {}, {"gemini": {"project_id": "p"}}, "Vertex needs all of"),
        ("ollama", "m", {}, {"upstream_url": "http://localhost/api/embeddings"}, "superseded"),
        ("openai", "m", {"header_name": "Authorization"}, {}, "go together"),
        ("openai", "m", {"header_name": "Authorization", "header_value": "a\nb: c"}, {}, "a header cannot carry"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_any_call(provider, name, auth, options, message):
    with pytest.raises(SemguardError, match=message):
        create_embedder(settings(provider, name, auth, **options), None)
