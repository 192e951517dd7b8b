import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semguard.formats.arguments import ArgumentsDecoder

WORDS = st.text(st.characters(max_codepoint=0xD7FF), max_size=12)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | WORDS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.from_regex(r"\A[a-z_]{1,8}\Z"), inner, max_size=4),
)


def strings_in(value):
    if isinstance(value, dict | list):
        return [text for item in (value.values() if isinstance(value, dict) else value) for text in strings_in(item)]
    return [value] if isinstance(value, str) and value else []


def decode(source, size):
    decoder = ArgumentsDecoder()
    return "".join(decoder.feed(source[at : at + size]) for at in range(0, len(source), size))


@given(VALUES, st.integers(1, 9), st.booleans(), st.sampled_from([None, 2]))
def test_gives_the_strings_that_a_json_parser_gives(value, size, ascii_only, indent):
    source = json.dumps({"key": value}, ensure_ascii=ascii_only, indent=indent)
    assert decode(source, size) == "\n".join(strings_in(value))


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("print('a', \"b\")", "print('a', \"b\")"),
        ('{"a key with words": 1}', "a key with words"),
        ("{note: some loose words}", "note\nsome loose words"),
        ('{"a": "cut o', "cut o"),
        ('{"a": "x", "a": "y"}', "x\ny"),
    ],
)
@pytest.mark.parametrize("size", [1, 100])
def test_text_outside_string_values_is_kept(source, text, size):
    assert decode(source, size) == text
