import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from semguard.embeddings.pieces import PASSAGE_BYTES, cut, embed_spans


@given(st.text("ab \né尺😀", max_size=300), st.integers(8, 64))
def test_pieces_fit_and_add_up_to_the_text(text, limit):
    pieces = cut(text, limit)
    assert "".join(pieces) == text
    assert max(len(piece.encode()) for piece in pieces) <= limit


async def test_every_short_phrase_is_whole_in_some_passage():
    async def vectors_of(strings):
        return [np.ones(2, np.float32) for _ in strings]

    words = [f"wörd{number}" for number in range(400)]
    text = " ".join(words)
    [embedded] = await embed_spans([text], True, vectors_of)
    passages = [text[start:end] for start, end in embedded.spans[1:]]
    assert max(len(passage.encode()) for passage in passages) <= PASSAGE_BYTES
    for start in range(len(words)):
        assert any(" ".join(words[start : start + 20]) in passage for passage in passages)
