"""A static model in model2vec's layout, from a folder."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file, save
from tokenizers import Tokenizer

from semguard.embeddings.base import Matrix
from semguard.embeddings.folder import ModelFolder, fingerprint, reading
from semguard.embeddings.static import StaticEmbedder
from semguard.errors import SemguardError


def load_model2vec(folder: ModelFolder) -> tuple[StaticEmbedder, int]:
    """The embedder, and the size of its vectors."""
    weights = folder.find("model.safetensors", "0_StaticEmbedding/model.safetensors")
    tokenizer = folder.find("tokenizer.json", "0_StaticEmbedding/tokenizer.json")
    with reading(tokenizer):
        vocabulary = Tokenizer.from_file(str(tokenizer)).compile().get_vocab()
        model = json.loads(tokenizer.read_bytes())["model"]
    with reading(weights):
        table = _table(load_file(weights), weights)
    if len(table) <= max(vocabulary.values()):
        raise SemguardError(f"{weights} has fewer rows than {tokenizer} has tokens: they are not one model")
    # model2vec leaves unknown tokens out, and adding zeros does the same.
    if (unknown := vocabulary.get(model.get("unk_token"), model.get("unk_id"))) is not None:
        table[unknown] = 0
    identity = f"model2vec/{fingerprint([weights, tokenizer])}"
    with _as_file(save({"embeddings": table})) as plain:
        return StaticEmbedder(plain, tokenizer, identity), table.shape[1]


def _table(tensors: dict[str, Any], path: Path) -> Matrix:
    """One row for each token. A quantised vocabulary shares rows through `mapping`, and scales them by `weights`."""
    rows = tensors.get("embeddings", tensors.get("embedding.weight"))
    if rows is None or rows.ndim != 2:
        raise SemguardError(f"{path} is not a model2vec model; for a transformer, use provider onnx")
    table: Matrix = (rows[tensors["mapping"]] if "mapping" in tensors else rows).astype(np.float32)
    if "weights" in tensors:
        table *= tensors["weights"].astype(np.float32)[:, None]
    if not np.isfinite(table).all():
        raise SemguardError(f"{path} holds numbers that are not finite")
    return table


@contextmanager
def _as_file(content: bytes) -> Iterator[Path]:
    # In memory where the system can, since a container may have nowhere to write.
    in_memory = hasattr(os, "memfd_create")
    with open(os.memfd_create("model"), "wb") if in_memory else tempfile.NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        yield Path(f"/proc/self/fd/{file.fileno()}" if in_memory else file.name)
