import json

import numpy as np
import pytest
from safetensors.numpy import save_file

from semguard.config.embeddings import EmbeddingsSettings
from semguard.embeddings.factory import create_embedder
from semguard.errors import SemguardError

TOKENS = ["[UNK]", "arzt", "brot", "ofen"]
ROWS = np.array([[9, 9, 9], [1, 0, 0], [0, 2, 0], [0, 0, 4]], np.float32)
WORD_PIECE = {
    "model": {
        "type": "WordPiece",
        "unk_token": "[UNK]",
        "continuing_subword_prefix": "##",
        "max_input_chars_per_word": 100,
        "vocab": {token: index for index, token in enumerate(TOKENS)},
    },
}
UNIGRAM = {"model": {"type": "Unigram", "unk_id": 0, "vocab": [[token, -1.0] for token in TOKENS]}}


def load(folder, tensors, tokenizer=WORD_PIECE, dimensions=None):
    save_file(tensors, folder / "model.safetensors")
    frame = {"version": "1.0", "added_tokens": [], "pre_tokenizer": {"type": "Whitespace"}}
    (folder / "tokenizer.json").write_text(json.dumps(frame | tokenizer))
    return create_embedder(EmbeddingsSettings(model={"provider": "model2vec", "name": str(folder)}), dimensions)


@pytest.mark.parametrize(
    ("tensors", "direction"),
    [
        ({"embeddings": ROWS}, [1, 2, 0]),
        ({"embeddings": ROWS.astype(np.int8)}, [1, 2, 0]),
        ({"embedding.weight": ROWS.astype(np.float16)}, [1, 2, 0]),
        ({"embeddings": ROWS, "weights": np.array([1, 3, 0.5, 1])}, [3, 1, 0]),
        ({"embeddings": ROWS[2:], "weights": np.array([1, 3, 0.5, 1]), "mapping": np.array([0, 1, 0, 0])}, [0, 1, 12]),
    ],
)
@pytest.mark.parametrize("tokenizer", [WORD_PIECE, UNIGRAM])
async def test_a_vector_is_the_weighted_mean_of_the_known_tokens(tmp_path, tensors, direction, tokenizer):
    [embedded] = await load(tmp_path, tensors, tokenizer, 3).embed(["arzt xyxy brot"])
    assert np.allclose(embedded.vectors[0], direction / np.linalg.norm(direction), atol=1e-3)


def test_identity_follows_the_files(tmp_path):
    first, same, other = (load(tmp_path, {"embeddings": rows}).identity for rows in (ROWS, ROWS, ROWS + 1))
    assert first == same != other


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        ({"encoder.layer.0.weight": ROWS}, "use provider onnx"),
        ({"embeddings": ROWS[:3]}, "not one model"),
        ({"embeddings": ROWS * np.nan}, "not finite"),
        ({"embeddings": ROWS, "mapping": np.array([0, 1, 2, 7])}, "cannot be used as part of a model"),
        ({"embeddings": ROWS[:, :2].copy()}, "vectordb.dimensions is 3, but .* gives 2"),
    ],
)
def test_a_faulty_model_is_one_clear_line(tmp_path, tensors, message):
    with pytest.raises(SemguardError, match=message):
        load(tmp_path, tensors, dimensions=3)
