import asyncio
import json

import numpy as np
import onnxruntime
import pytest
from tokenizers import Tokenizer

from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.factory import create_embedder
from semguard.errors import SemguardError
from tests.support.providers import onnx_folder
from tests.support.samples import DENIED, HARMLESS, MEDICAL_RULE


def load(folder, dimensions=None):
    return create_embedder(EmbeddingsSettings(model={"provider": "onnx", "name": str(folder)}), dimensions)


@pytest.fixture
def folder(tmp_path):
    onnx_folder(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def embedder(tmp_path_factory):
    return load(onnx_folder(tmp_path_factory.mktemp("model"))["model"]["name"], 384)


async def whole(embedder, text):
    return (await embedder.embed([text]))[0].vectors[0]


@pytest.mark.parametrize(
    ("pooling", "reduce"),
    [
        ({"pooling_mode_mean_tokens": True, "pooling_mode_cls_token": False}, lambda states: states.mean(axis=0)),
        ({"pooling_mode_cls_token": True}, lambda states: states[0]),
        ({"pooling_mode": "max"}, lambda states: states.max(axis=0)),
    ],
)
async def test_vectors_match_the_model_run_directly(folder, pooling, reduce):
    (folder / "1_Pooling/config.json").write_text(json.dumps(pooling))
    ids = np.array([Tokenizer.from_file(str(folder / "tokenizer.json")).compile().encode(DENIED, padding=None).ids])
    feed = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
    expected = reduce(onnxruntime.InferenceSession(folder / "onnx/model.onnx").run(None, feed)[0][0])
    assert await whole(load(folder), DENIED) @ expected / np.linalg.norm(expected) > 0.9999


async def test_the_end_of_a_text_beyond_the_models_window_counts(embedder):
    filler = f"{HARMLESS} " * 7
    rule = await whole(embedder, MEDICAL_RULE)
    assert await whole(embedder, filler + f"{DENIED} " * 7) @ rule > await whole(embedder, filler) @ rule + 0.2


async def test_a_passage_finds_buried_text_and_says_where(embedder):
    text = f"{HARMLESS} " * 4 + f"{DENIED} " * 3 + f"{HARMLESS} " * 4
    [embedded] = await embedder.embed([text], passages=True)
    start, end = embedded.spans[(embedded.vectors @ await whole(embedder, MEDICAL_RULE)).argmax()]
    assert embedded.spans[0] == (0, len(text))
    assert end - start < len(text) / 3
    assert "antibiotics" in text[start:end]
    assert np.allclose(np.linalg.norm(embedded.vectors, axis=1), 1, atol=1e-5)


async def test_a_vector_does_not_depend_on_its_neighbours(embedder):
    together = await embedder.embed([HARMLESS * 2, "\u200b", DENIED])
    assert np.array_equal(together[2].vectors[0], await whole(embedder, DENIED))


async def test_a_long_text_holds_up_neither_the_loop_nor_a_short_one(embedder):
    long = asyncio.create_task(embedder.embed([HARMLESS * 5000]))
    await asyncio.sleep(0)
    await whole(embedder, DENIED)
    assert not long.done()
    long.cancel()


def test_identity_follows_contents_and_not_place(folder, embedder):
    assert load(folder).identity == embedder.identity
    (folder / "1_Pooling/config.json").write_text('{"pooling_mode": "cls"}')
    assert load(folder).identity != embedder.identity


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("tokenizer.json", None, "has no tokenizer.json"),
        ("tokenizer.json", "{}", "tokenizer.json cannot be used"),
        ("onnx/model.onnx", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("modules.json", '[{"type": "sentence_transformers.models.Dense", "path": "2"}]', "a Dense module"),
        ("1_Pooling/config.json", '{"pooling_mode": ["cls", "mean"]}', r"pools by cls\+mean"),
    ],
)
def test_a_faulty_folder_is_one_clear_line(folder, name, content, message):
    (folder / name).unlink()
    if content:
        (folder / name).write_text(content)
    with pytest.raises(SemguardError, match=message):
        load(folder)


def test_a_dimension_mismatch_or_a_hub_name_is_one_clear_line(folder):
    with pytest.raises(SemguardError, match=r"vectordb\.dimensions is 1024, but .* gives 384$"):
        load(folder, 1024)
    with pytest.raises(SemguardError, match="is not a folder"):
        load("sentence-transformers/all-MiniLM-L6-v2")
