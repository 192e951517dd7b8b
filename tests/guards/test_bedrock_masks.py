import pytest
from hypothesis import given
from hypothesis import strategies as st

from semguard.guards.base import Mask
from semguard.guards.bedrock.blocks import plan_calls
from semguard.guards.bedrock.masks import UncertainMaskError, align, merge

SECRETS = ["Ann", "Ann Lee", "{id}", "é😀"]
PLAIN = ["Ann", " Lee", " ", "{", "}", "{NAME}", '{"a": 1}', "\n", "x"]


@given(st.lists(st.tuples(st.sampled_from(PLAIN), st.none() | st.sampled_from(SECRETS)), max_size=12))
def test_spans_reproduce_the_output_and_cover_only_matches(parts):
    text = "".join(plain + (secret or "") for plain, secret in parts)
    output = "".join(plain + ("{NAME}" if secret else "") for plain, secret in parts)
    matches = frozenset(secret for _, secret in parts if secret)
    for start, end, replacement in reversed(align(text, output, matches)):
        assert text[start:end] in matches
        text = text[:start] + replacement + text[end:]
    assert text == output


@pytest.mark.parametrize(
    ("output", "spans"),
    [
        ("Will Will go", []),
        ("Will {NAME} go", [(5, 9, "{NAME}")]),
        ("Will {staff name} go\n", [(5, 9, "{staff name}")]),
        ("Will {NAME}", None),
        ("Will Will {NAME}", None),
        ("Will {NAME} go on", None),
        ("Sorry", None),
    ],
)
def test_only_the_occurrence_that_was_masked_is_a_span(output, spans):
    assert align("Will Will go", output, frozenset({"Will"})) == spans


def test_masks_that_overlap_in_part_are_uncertain():
    assert merge([Mask(0, 2, 4, "b"), Mask(1, 0, 3, "c"), Mask(0, 2, 9, "a")]) == (
        Mask(0, 2, 9, "a"),
        Mask(1, 0, 3, "c"),
    )
    with pytest.raises(UncertainMaskError):
        merge([Mask(0, 0, 5, "a"), Mask(0, 3, 9, "b")])


@given(st.lists(st.tuples(st.sampled_from(["a", "ab ", "😀", "尺\n"]), st.integers(1, 30_000)), min_size=1, max_size=4))
def test_blocks_cover_a_text_and_overlap(runs):
    text, reached = "".join(piece * count for piece, count in runs), 500
    for block in (block for call in plan_calls([text]) for block in call):
        assert block.start <= reached - 500
        assert text.startswith(block.value, block.start)
        reached = block.start + len(block.value)
    assert reached == len(text)
