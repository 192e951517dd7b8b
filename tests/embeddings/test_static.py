import asyncio
from importlib.metadata import distribution
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import load_file, save_file
from tokenizers import Tokenizer

from semguard.embeddings.normalise import locate, normalise
from semguard.embeddings.static import StaticEmbedder, Topical
from tests.support.samples import DENIED, HARMLESS
from tests.support.semantic import bundled, harmless

WORDLLAMA = distribution("wordllama").locate_file("wordllama")
TOKENIZER = WORDLLAMA / "tokenizers/l2_supercat_tokenizer_config.json"


async def vector(text, embedder=None):
    return (await (embedder or bundled()).embed([text]))[0].vectors[0]


async def test_a_text_is_the_mean_of_its_tokens_however_long():
    rows = next(iter(load_file(WORDLLAMA / "weights/l2_supercat_256.safetensors").values()))
    tokenizer = Tokenizer.from_file(str(TOKENIZER)).compile()
    for text in ("a", DENIED, " ".join(harmless(500))):
        mean = rows[tokenizer.encode(text, add_special_tokens=False).ids].mean(axis=0, dtype=np.float64)
        assert await vector(text) @ mean / np.linalg.norm(mean) == pytest.approx(1, abs=1e-5)


async def test_any_width_of_matrix_will_do(tmp_path):
    rows = np.random.default_rng(0).normal(size=(32000, 7)).astype(np.float32) * 1e-4
    save_file({"embeddings": rows}, tmp_path / "model.safetensors")
    found = await vector("the", StaticEmbedder(tmp_path / "model.safetensors", TOKENIZER, "small"))
    assert found == pytest.approx(rows[278] / np.linalg.norm(rows[278]), abs=1e-3)


async def test_passages_overlap_and_cover_the_text():
    text = " ".join(harmless(40))
    [embedded] = await bundled().embed([text], passages=True)
    whole, *spans = embedded.spans
    assert (whole, spans[0][0], spans[-1][1]) == ((0, len(text)), 0, len(text))
    assert all(start < next_start < end for (start, end), (next_start, _) in pairwise(spans))
    assert embedded.vectors[0] == pytest.approx(await vector(text), abs=1e-5)
    for row, (start, end) in zip(embedded.vectors, embedded.spans, strict=True):
        assert row @ await vector(text[start:end]) > 0.8


async def test_each_paragraph_is_a_passage_and_a_heading_joins_the_next():
    text = f"Bread\n\n{HARMLESS}\n\n{DENIED}\n\nThe end"
    [embedded] = await bundled().embed([text], passages=True)
    assert [text[start:end] for start, end in embedded.spans[1:]] == [f"Bread\n\n{HARMLESS}", f"{DENIED}\n\nThe end"]


@pytest.mark.parametrize("text", ["", " ", "{}", "<s>", "\x01", "医", "😀" * 300])
async def test_odd_text_gives_unit_vectors(text):
    for embedder in (bundled(), Topical(bundled())):
        [embedded] = await embedder.embed([text], passages=True)
        assert np.linalg.norm(embedded.vectors, axis=1) == pytest.approx(1, abs=1e-4)


async def test_the_topical_reading_skips_punctuation_and_discounts_repeats():
    topical, padded = Topical(bundled()), DENIED + " bread" * 50
    assert await vector('{"drug":"aspirin"}', topical) == pytest.approx(await vector("drug aspirin", topical))
    assert await vector(padded, topical) @ await vector(DENIED) > await vector(padded) @ await vector(DENIED) + 0.2


async def test_a_long_text_is_embedded_off_the_event_loop():
    work = asyncio.create_task(bundled().embed([HARMLESS * 2000]))
    await asyncio.sleep(0)
    assert not work.done()
    await work


@pytest.mark.parametrize(
    "written",
    [
        "TAKE TWO TABLETS",
        "Ｔａｋｅ\u3000ｔｗｏ\u3000ｔａｂｌｅｔｓ",
        "𝐓𝐚𝐤𝐞 𝘁𝘄𝗼 tablets",
        "Ta\u200bke t\u200dwo tab\u00adle\ufeffts\u202e",
        "Ta\U000e0041ke\x00 two tab\ufe0flets",
        "## Take **two** `tab`*lets*",
        "> - _Take_\n> - ~~two~~\r\n+ [tablets]",
        "| Take | two | tablets |\n|:-----|-----:|------|",
        "• Take\u00a0two — tablets\n\n---\n\n",
        "".join(chr(0xE0000 + ord(letter)) for letter in "Take two tablets"),
    ],
)
def test_spelling_and_markup_are_removed(written):
    assert normalise(written) == "take two tablets"


def test_words_signs_and_paragraphs_are_kept():
    assert normalise("Anti-viral: -5, 2+2=4.\r\n \r\n\r\nStraße, 医生") == "anti-viral: -5, 2+2=4.\n\nstrasse, 医生"


@given(st.text(st.sampled_from("ab \n*#-\u200b\ufdfa\u0301İ") | st.characters(codec="utf-8")), st.data())
def test_any_text_gives_something_to_embed_and_a_place_in_the_original(text, data):
    normalised = normalise(text)
    start, end = sorted(data.draw(st.tuples(*[st.integers(0, len(normalised))] * 2)))
    found = locate(text, start, end)
    assert normalised.strip()
    assert 0 <= found[0] <= found[1] <= len(text)


def test_a_passage_is_found_in_the_text_as_written():
    text = f"# **{HARMLESS}**\n\n\n\n{'*' * 500}\n\n{DENIED.upper()}\n\n{HARMLESS}"
    start = normalise(text).index(normalise(DENIED))
    assert text[slice(*locate(text, start, start + len(normalise(DENIED))))] == DENIED.upper()
