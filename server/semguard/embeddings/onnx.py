"""A sentence transformer from a folder, run by ONNX Runtime."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from tokenizers import Tokenizer

from semguard.embeddings.base import Embedded, Matrix, unit_rows
from semguard.embeddings.folder import ModelFolder, fingerprint, reading
from semguard.embeddings.pieces import cut, embed_spans, pool
from semguard.errors import SemguardError, import_extra

# Attention costs the square of the length, so longer windows would hold up every other call.
_MAX_WINDOW_TOKENS = 512
_TOKENISE_BYTES = 32 << 10

# By sentence-transformers' names. Scale does not matter, as every vector is normalised afterwards.
_POOLINGS: dict[str, Callable[[Matrix], Any]] = {
    "cls": lambda states: states[0],
    "lasttoken": lambda states: states[-1],
    "max": lambda states: states.max(axis=0),
    "mean": lambda states: states.mean(axis=0),
    "mean_sqrt_len": lambda states: states.mean(axis=0),
    "weightedmean": lambda states: np.arange(1, len(states) + 1) @ states,
}
_INPUTS: dict[str, Callable[[Any], Any]] = {
    "input_ids": lambda ids: ids,
    "attention_mask": np.ones_like,
    "token_type_ids": np.zeros_like,
    "position_ids": lambda ids: np.arange(ids.size, dtype=ids.dtype)[None],
}


class OnnxEmbedder:
    def __init__(self, folder: ModelFolder) -> None:
        model = folder.find("model.onnx", "onnx/model.onnx", "*.onnx", "onnx/*.onnx")
        tokenizer = folder.find("tokenizer.json", "onnx/tokenizer.json")
        with reading(tokenizer):
            self._tokenizer = Tokenizer.from_file(str(tokenizer)).compile()
            self._opening, self._closing = self._special_tokens()
        with reading(model):
            self._session = _open_session(str(model))
            self._inputs = {each.name: each.type for each in self._session.get_inputs()}
            if unknown := sorted(self._inputs.keys() - _INPUTS.keys()):
                raise SemguardError(f"{model} takes {unknown[0]}; export it for the feature-extraction task")
        with reading(folder.path):
            outputs = [each.name for each in self._session.get_outputs()]
            self._pooling = None if "sentence_embedding" in outputs else _pooling(folder)
            self._output = outputs[0] if self._pooling else "sentence_embedding"
            self._lower_case = bool(folder.settings("sentence_bert_config.json").get("do_lower_case"))
            self._window = _window_tokens(folder) - len(self._opening) - len(self._closing)
        with reading(model):
            self.dimensions = len(self._run(self._tokenise("ready")))
        files = [tokenizer, *sorted(model.parent.glob(f"{model.name}*"))]
        self.identity = f"onnx/{fingerprint(files, (self._pooling, self._window, self._lower_case))}"
        # One short job at a time from each call: calls take turns, and one that is cancelled stops.
        self._thread = ThreadPoolExecutor(1, "onnx")

    async def embed(self, texts: Sequence[str], *, passages: bool = False) -> list[Embedded]:
        return await embed_spans(texts, passages, self._vectors)

    async def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def _vectors(self, texts: list[str]) -> list[Matrix]:
        return [await self._vector(text) for text in texts]

    async def _vector(self, text: str) -> Matrix:
        loop, vectors, weights = asyncio.get_running_loop(), [], []
        for piece in cut(text, _TOKENISE_BYTES):
            ids = await loop.run_in_executor(self._thread, self._tokenise, piece)
            count = max(1, -(-len(ids) // self._window))
            for index in range(count):
                window = ids[index * len(ids) // count : (index + 1) * len(ids) // count]
                vectors.append(await loop.run_in_executor(self._thread, self._run, window))
                weights.append(len(window) or 1)
        return pool(vectors, weights)

    def _tokenise(self, text: str) -> list[int]:
        # "[SEP]" in a user's text is text, not a signal to the model.
        return self._tokenizer.encode(
            text.lower() if self._lower_case else text,
            add_special_tokens=False,
            encode_special_tokens=True,
            padding=None,
            truncation=None,
        ).ids

    def _special_tokens(self) -> tuple[list[int], list[int]]:
        """What the tokenizer puts before and after a text."""
        bare = self._tokenizer.encode("a", add_special_tokens=False, padding=None).ids
        framed = self._tokenizer.encode("a", padding=None).ids
        start = framed.index(bare[0])
        return framed[:start], framed[start + len(bare) :]

    def _run(self, window: list[int]) -> Matrix:
        # No batches: in a quantised model, padding and neighbours would change a text's vector.
        ids = np.array([self._opening + window + self._closing], np.int64)
        feed = {
            name: _INPUTS[name](ids.astype(np.int32) if kind == "tensor(int32)" else ids)
            for name, kind in self._inputs.items()
        }
        states = self._session.run([self._output], feed)[0][0].astype(np.float32)
        vector = _POOLINGS[self._pooling](states) if self._pooling and states.ndim == 2 else states
        if vector.ndim != 1 or not np.isfinite(vector).all() or not vector.any():
            raise SemguardError("the ONNX model's output is not a usable vector")
        unit: Matrix = unit_rows(vector[None].astype(np.float32))[0]
        return unit


def _open_session(model: str) -> Any:
    runtime = import_extra("onnxruntime", "onnx")
    runtime.disable_telemetry_events()
    options = runtime.SessionOptions()
    # A worker takes one core; `--workers` takes more.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    return runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _pooling(folder: ModelFolder) -> str:
    modules = {module["type"].rpartition(".")[2]: module["path"] for module in folder.settings("modules.json")}
    if extra := sorted(modules.keys() - {"Transformer", "Pooling", "Normalize"}):
        raise SemguardError(
            f"the model in {folder.path} has a {extra[0]} module that its ONNX file lacks; "
            "export it with a sentence_embedding output"
        )
    settings = folder.settings(f"{modules.get('Pooling', '1_Pooling')}/config.json")
    named = settings.get("pooling_mode") or [
        key.removeprefix("pooling_mode_").removesuffix("_tokens").removesuffix("_token")
        for key, chosen in settings.items()
        if key.startswith("pooling_mode_") and chosen
    ]
    mode = (named if isinstance(named, str) else "+".join(named)) or "mean"
    if mode not in _POOLINGS:
        raise SemguardError(f"the model in {folder.path} pools by {mode}; use one of {', '.join(_POOLINGS)}")
    return mode


def _window_tokens(folder: ModelFolder) -> int:
    limits = (
        folder.settings("sentence_bert_config.json").get("max_seq_length"),
        folder.settings("tokenizer_config.json").get("model_max_length"),
        folder.settings("config.json").get("max_position_embeddings"),
        _MAX_WINDOW_TOKENS,
    )
    return int(min(limit for limit in limits if limit))
