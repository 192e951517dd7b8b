import pytest
from hypothesis import given
from hypothesis import strategies as st

from semguard.paths import normalise_path


@pytest.mark.parametrize(
    "raw",
    [
        "/v1/chat",
        "/V1/Chat/",
        "//v1///chat",
        "/v1/chat?next=/../other",
        "/v1/chat#part",
        "/v1/%63hat",
        "/v1%2Fchat",
        "/v1%252fchat",
        "/v1\\chat",
        "/v1/./chat/.",
        "/../x/../v1/chat",
        "/x/%2e%2E/v1/chat",
        "/x/..;/v1/chat",
        "/v1;a=b/chat;session=1",
        "v1/chat",
    ],
)
def test_every_spelling_is_one_path(raw):
    assert normalise_path(raw) == "/v1/chat"


@pytest.mark.parametrize(
    ("raw", "expected"),
    [("", "/"), ("/", "/"), ("/..", "/"), ("/m/gemini-2.5%3AStream", "/m/gemini-2.5:stream"), ("/%zz/..a", "/%zz/..a")],
)
def test_other_paths_keep_their_meaning(raw, expected):
    assert normalise_path(raw) == expected


@given(st.text("/.;?#\\aB:"))
def test_a_normal_path_stays_as_it_is(raw):
    assert normalise_path(normalise_path(raw)) == normalise_path(raw)
