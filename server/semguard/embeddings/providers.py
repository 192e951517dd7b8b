"""Each embedding API: its address, its limits, and the shapes of its request and reply."""

import base64
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote, urlsplit

import numpy as np

from semguard.cloud.aws import bedrock_endpoint, resolve_region
from semguard.cloud.http import checked_host
from semguard.config.embeddings import EmbeddingsModel
from semguard.embeddings.pieces import PASSAGE_BYTES
from semguard.errors import SemguardError

# For a server that cuts long text without saying so, and whose model is unknown: about 128 English tokens.
_CAUTIOUS_BYTES = PASSAGE_BYTES


@dataclass(frozen=True, slots=True)
class Api:
    """Sizes are in UTF-8 bytes, which a token limit can be held to without the tokenizer: no token is shorter."""

    url: str
    request: Callable[[list[str]], dict[str, Any]]
    vectors: Callable[[Any], Any]
    text_bytes: int
    # Most APIs take more, but the reply is parsed on the event loop.
    batch_texts: int = 64
    batch_bytes: int = 256_000
    headers: Mapping[str, str] = field(default_factory=dict)


def _url(model: EmbeddingsModel, origin: Callable[[], str] | str, path: str) -> str:
    """`upstream_url` is the whole endpoint, as in Kong; one with no path gets the usual path."""
    url = model.options.upstream_url
    if not url:
        return (origin if isinstance(origin, str) else origin()) + path
    checked_host(url, "embeddings.model.options.upstream_url")
    parts = urlsplit(url)
    return url if parts.path.strip("/") else parts._replace(path=path).geturl()


def _present(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _openai_vectors(reply: Any) -> Any:
    by_index = {item.get("index", place): item["embedding"] for place, item in enumerate(reply["data"])}
    rows = [by_index[index] for index in range(len(reply["data"]))]
    return [np.frombuffer(base64.b64decode(row, validate=True), "<f4") if isinstance(row, str) else row for row in rows]


def _openai_style(url: str, name: str, text_bytes: int, **fields: Any) -> Api:
    fields = _present(**fields)
    return Api(url, lambda texts: {"model": name, "input": texts, **fields}, _openai_vectors, text_bytes)


def _openais_own(url: str, name: str, dimensions: int | None) -> Api:
    dimensions = None if "ada-002" in name else dimensions
    return _openai_style(url, name, 8000, dimensions=dimensions, encoding_format="base64")


def _openai(model: EmbeddingsModel, dimensions: int | None) -> Api:
    url = _url(model, "https://api.openai.com", "/v1/embeddings")
    if model.options.upstream_url and not any(name in model.name for name in ("text-embedding-3", "ada-002")):
        return _openai_style(url, model.name, _CAUTIOUS_BYTES, dimensions=dimensions)
    return _openais_own(url, model.name, dimensions)


def _azure(model: EmbeddingsModel, dimensions: int | None) -> Api:
    azure = model.options.azure
    if not model.options.upstream_url and not (azure.instance and azure.deployment_id):
        raise SemguardError("provider azure needs embeddings.model.options.azure.instance and .deployment_id")
    path = f"/openai/deployments/{quote(azure.deployment_id or model.name, safe='')}/embeddings"
    url = _url(model, f"https://{azure.instance}.openai.azure.com", path)
    if "/deployments/" in url and "api-version=" not in url:
        url = with_parameter(url, "api-version", azure.api_version)
    return _openais_own(url, model.name, dimensions)


def _mistral(model: EmbeddingsModel, dimensions: int | None) -> Api:
    url = _url(model, "https://api.mistral.ai", "/v1/embeddings")
    # mistral-embed has one size, and refuses the field.
    size = None if model.name.startswith("mistral-embed") else dimensions
    return replace(_openai_style(url, model.name, 8000, output_dimension=size), batch_bytes=16_000)


def _bedrock(model: EmbeddingsModel, dimensions: int | None) -> Api:
    options, name = model.options.bedrock, model.name
    url = _url(
        model, lambda: bedrock_endpoint(resolve_region(options.aws_region)), f"/model/{quote(name, safe='')}/invoke"
    )
    headers = _present(**{"X-Amzn-Bedrock-PerformanceConfig-Latency": options.performance_config_latency})
    if "cohere.embed" in name:
        version_3 = "-v3" in name
        fields = _present(
            input_type="search_document", truncate="NONE", output_dimension=None if version_3 else dimensions
        )
        size = 2048 if version_3 else 8000
        return Api(url, lambda texts: {"texts": texts, **fields}, _cohere_vectors, size, headers=headers)
    if "titan-embed-text" in name or "titan-embed-g1-text" in name:
        first_generation = "-v1" in name or "-g1-" in name
        fields = {} if first_generation else _present(dimensions=dimensions, normalize=options.embeddings_normalize)
        return Api(
            url,
            lambda texts: {"inputText": texts[0], **fields},
            lambda reply: [reply["embedding"]],
            8000,
            batch_texts=1,
            headers=headers,
        )
    raise SemguardError(f"provider bedrock takes amazon.titan-embed-text-* and cohere.embed-* models, not {name}")


def _cohere_vectors(reply: Any) -> Any:
    return reply["embeddings"]["float"] if isinstance(reply["embeddings"], dict) else reply["embeddings"]


def _gemini(model: EmbeddingsModel, dimensions: int | None) -> Api:
    vertex, name = model.options.gemini, model.name.removeprefix("models/")
    if vertex.api_endpoint and vertex.project_id and vertex.location_id:
        method = "embedContent" if "gemini" in name and name != "gemini-embedding-001" else "predict"
        origin = vertex.api_endpoint if "://" in vertex.api_endpoint else f"https://{vertex.api_endpoint}"
        place = f"/v1/projects/{vertex.project_id}/locations/{vertex.location_id}/publishers/google"
        url = _url(model, origin.rstrip("/"), f"{place}/models/{quote(name)}:{method}")
    elif vertex.api_endpoint or vertex.project_id or vertex.location_id:
        raise SemguardError("Vertex needs all of embeddings.model.options.gemini.api_endpoint, project_id, location_id")
    else:
        url = _url(
            model, "https://generativelanguage.googleapis.com", f"/v1beta/models/{quote(name)}:batchEmbedContents"
        )
    return _google_api(url, name, _present(outputDimensionality=dimensions))


def _google_api(url: str, name: str, size: dict[str, Any]) -> Api:
    """The URL names the method. The models read 2048 tokens, and only Vertex can be told not to drop the rest."""
    path, uncut = urlsplit(url).path, size | {"autoTruncate": False}
    if path.endswith(":predict"):
        return Api(
            url,
            lambda texts: {"instances": [{"content": text} for text in texts], "parameters": uncut},
            lambda reply: [each["embeddings"]["values"] for each in reply["predictions"]],
            2000,
            batch_texts=1 if "gemini" in name else 64,
            batch_bytes=19_000,
        )

    def content(text: str) -> dict[str, Any]:
        return {"content": {"parts": [{"text": text}]}}

    if path.endswith(":embedContent"):
        fields = {"embedContentConfig": uncut} if "/publishers/" in path else size
        return Api(url, lambda texts: content(texts[0]) | fields, lambda reply: [reply["embedding"]["values"]], 2000, 1)
    return Api(
        url,
        lambda texts: {"requests": [{"model": f"models/{name}", **content(text), **size} for text in texts]},
        lambda reply: [each["values"] for each in reply["embeddings"]],
        2000,
    )


def _huggingface(model: EmbeddingsModel, dimensions: int | None) -> Api:
    options = model.options.huggingface
    hosted = f"/hf-inference/models/{quote(model.name)}/pipeline/feature-extraction"
    url = _url(model, "https://router.huggingface.co", "/embed" if model.options.upstream_url else hosted)
    path = urlsplit(url).path.rstrip("/")
    switches = _present(**{"X-Use-Cache": options.use_cache, "X-Wait-For-Model": options.wait_for_model})
    if path.endswith("/embeddings"):
        api = _openai_style(url, model.name, _CAUTIOUS_BYTES, dimensions=dimensions)
    elif path.endswith("/embed"):
        fields = _present(truncate=False, dimensions=dimensions)
        api = Api(url, lambda texts: {"inputs": texts, **fields}, lambda reply: reply, 2000)
    else:
        api = Api(url, lambda texts: {"inputs": texts}, lambda reply: reply, _CAUTIOUS_BYTES)
    return replace(api, batch_texts=32, headers={name: str(value).lower() for name, value in switches.items()})


def _ollama(model: EmbeddingsModel, dimensions: int | None) -> Api:
    url = _url(model, "http://localhost:11434", "/api/embed")
    path = urlsplit(url).path.rstrip("/")
    if path.endswith("/api/embeddings"):
        raise SemguardError("Ollama's /api/embeddings is superseded: end upstream_url with /api/embed")
    if path.endswith("/embeddings"):
        return _openai_style(url, model.name, _CAUTIOUS_BYTES, dimensions=dimensions)
    fields = _present(model=model.name, truncate=False, dimensions=dimensions)
    return Api(url, lambda texts: {"input": texts, **fields}, lambda reply: reply["embeddings"], 2000)


def with_parameter(url: str, name: str, value: str) -> str:
    return f"{url}{'&' if '?' in url else '?'}{quote(name, safe='')}={quote(value, safe='')}"


PROVIDERS: dict[str, Callable[[EmbeddingsModel, int | None], Api]] = {
    "openai": _openai,
    "azure": _azure,
    "mistral": _mistral,
    "bedrock": _bedrock,
    "gemini": _gemini,
    "huggingface": _huggingface,
    "ollama": _ollama,
}
