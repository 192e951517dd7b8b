"""What a window tells its guard about the stream that it is part of."""

from tests.support.driver import driving
from tests.support.samples import DENIED, HARMLESS, chat_events, response_guard


def test_each_window_carries_the_length_so_far_and_the_whole_text_none():
    text, checked = " ".join([HARMLESS] * 8), []
    with driving([response_guard(streaming="windowed")]) as driver:
        [guard] = driver.policies.guards.values()
        check = guard.check

        async def recording(texts, side):
            checked.extend(texts)
            return await check(texts, side)

        guard.check = recording
        driver.call(list(chat_events(text)))
    *windows, whole = checked
    assert (whole.value, whole.streamed) == (text, 0)
    assert len(windows) > 4
    assert all(text[: window.streamed].endswith(window.value) for window in windows)
    assert windows[-1].streamed == len(text) > len(windows[-1].value)


def test_a_denied_opening_is_stopped_in_the_first_window():
    with driving([response_guard(streaming="windowed")]) as driver:
        result = driver.call(list(chat_events(" ".join([DENIED, *[HARMLESS] * 20]))))
    assert result.verdict["outcome"] == "blocked"
    assert b"patient" not in result.body
