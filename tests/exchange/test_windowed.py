import json

import pytest

from semguard.guards.base import ALLOWED, Outcome, Verdict
from tests.support.driver import driving
from tests.support.samples import DENIED, HARMLESS, chat_chunk, chat_events, response_guard, sse, tokens

BAKING = {"allow_responses": [{"text": "Baking bread with flour, yeast and dough", "threshold": 0.6}]}
OFF_TOPIC = "The striker scored twice in the second half, and the league title went to the home team. "


@pytest.fixture
def driver():
    with driving([response_guard(streaming="windowed", window_size=60)]) as driver:
        yield driver


def watch(driver):
    """The texts of each check that the guard makes."""
    [guard] = driver.policies.guards.values()
    checks, check = [], guard.check

    async def recording(texts, side):
        checks.append([text.value for text in texts])
        return await check(texts, side)

    guard.check = recording
    return checks


def said(body):
    events = [json.loads(line[6:]) for line in body.splitlines() if line.startswith(b"data: {")]
    return "".join(choice["delta"].get("content", "") for event in events for choice in event.get("choices", []))


def test_text_goes_out_before_the_end_and_only_after_a_check_that_covers_it(driver):
    checks = watch(driver)
    text = " ".join(f"loaf{number}" for number in range(200))
    checked_by_chunk = []
    chunks = [part for event in chat_events(text) for part in (event, lambda: checked_by_chunk.append(str(checks)))]
    result = driver.call(chunks)
    assert result.body == b"".join(chat_events(text))
    for count, checked in enumerate(checked_by_chunk, 1):
        assert said(b"".join(result.released[:count]))[-30:] in checked
    assert 0 < len(said(b"".join(result.released[:20]))) < 120
    assert checks[-1] == [text]


def test_windows_overlap_and_end_between_words(driver):
    checks = watch(driver)
    driver.call([chat_chunk({"content": piece}) for _ in range(60) for piece in (" sour", "dough")])
    windows = [texts[0] for texts in checks]
    assert all(set(window.split()) == {"sourdough"} for window in windows)
    assert len(windows[3]) > 200


def test_work_grows_linearly_with_the_stream():
    def characters_checked(repeats, **settings):
        with driving([response_guard(streaming="windowed", **settings)]) as driver:
            checks = watch(driver)
            driver.call(chat_events(OFF_TOPIC * repeats))
            return sum(len(text) for texts in checks for text in texts)

    for settings in ({}, {"rules": BAKING}):
        assert characters_checked(1000, **settings) < 12 * characters_checked(100, **settings)


def test_stream_that_marks_every_event_as_final_is_not_judged_whole_each_time(driver):
    checks = watch(driver)
    events = [sse({"candidates": [{"content": {"parts": [{"text": HARMLESS}]}, "finishReason": "STOP"}]})] * 200
    assert driver.call(events, {"contents": []}, "/v1/models/m:streamGenerateContent").body == b"".join(events)
    assert sum(len(texts[0]) for texts in checks) < 10 * 200 * len(HARMLESS)


def test_block_is_the_last_thing_the_client_gets(driver):
    result = driver.call(chat_events(HARMLESS * 2 + DENIED * 2 + HARMLESS))
    *_, last = result.body.strip().split(b"\n\n")
    assert json.loads(last[6:])["error"]["message"] == "bad response"
    assert said(result.body).startswith(HARMLESS)
    assert DENIED not in said(result.body)
    assert b"[DONE]" not in result.body


@pytest.mark.parametrize(
    "delta",
    [
        lambda token: {"reasoning_content": token},
        lambda token: {"refusal": token},
        lambda token: {"tool_calls": [{"index": 0, "function": {"arguments": token}}]},
        lambda token: {"brand_new_field": token},
    ],
    ids=["reasoning", "refusal", "arguments", "unknown"],
)
def test_every_field_of_every_choice_is_held(delta):
    with driving([response_guard(streaming="windowed", window_size=1000)]) as driver:
        result = driver.call([chat_chunk(delta(token), index=1) for token in tokens(DENIED)])
    assert (result.verdict["outcome"], b"choices" in result.body) == ("blocked", False)


@pytest.mark.parametrize("bad", [b"data: {not json\n\n", b"data: plain words\n\n", b"plain words\n\n", b'data: {"a'])
def test_unreadable_event_blocks(driver, bad):
    result = driver.call([*chat_events("Flour")[:2], bad])
    assert result.verdict["outcome"] == "failed"
    assert b"bad response" in result.body
    assert bad not in result.body
    assert b"Flour" not in result.body


@pytest.mark.parametrize(("text", "released"), [("Knead the dough", True), ("Patient diagnosis and medication", False)])
def test_text_left_when_a_stream_stops_short_is_checked(driver, text, released):
    assert (said(driver.call(chat_events(text)[:-2]).body) == text) == released


def test_allow_rules_hold_the_answer_until_it_matches():
    with driving([response_guard(streaming="windowed", window_size=60, rules=BAKING)]) as driver:
        refused = driver.call(chat_events(OFF_TOPIC * 5))
        assert (refused.verdict["reason"], said(refused.body)) == ("no_allow_match", "")

        events = chat_events(OFF_TOPIC + HARMLESS * 5)
        late = driver.call(events)
        assert late.body == b"".join(events)
        assert said(b"".join(late.released[:16])) == ""
        assert said(b"".join(late.released[:-20])) != ""

        drifting = driver.call(chat_events(HARMLESS + OFF_TOPIC * 40))
        assert drifting.verdict["reason"] == "no_allow_match"
        assert b"[DONE]" not in drifting.body


def test_keep_alives_overtake_held_text_once_the_client_has_waited(driver, monkeypatch):
    now = [0]
    monkeypatch.setattr("semguard.exchange.windowed.monotonic", lambda: now[0])
    text, ping, comment = chat_chunk({"content": "Flour"}), sse({"type": "ping"}, "ping"), b": waiting\n\n"
    result = driver.call([text, ping, lambda: now.__setitem__(0, 1), comment])
    assert result.released == [b"", b"", ping + comment, text]
    for chunk, overtakes in ((ping, True), (text + ping, False)):
        result = driver.call([text, lambda: now.__setitem__(0, now[0] + 0.1), chunk])
        assert (result.released[1] == ping) == overtakes


def test_guard_that_fails_in_mid_stream_releases_nothing_more(driver):
    [guard] = driver.policies.guards.values()
    answers = iter([ALLOWED])

    async def works_once(texts, side):
        return next(answers, None) or 1 / 0

    guard.check = works_once
    result = driver.call(chat_events(HARMLESS))
    assert result.verdict["outcome"] == "failed"
    assert 0 < len(said(result.body)) < 100
    assert b"bad response" in result.body
    assert (driver.budget.calls, driver.budget.bytes) == (0, 0)


@pytest.mark.parametrize("final_every_time", [False, True])
def test_the_end_waits_for_a_check_of_the_whole_text(driver, final_every_time):
    [guard] = driver.policies.guards.values()
    pieces = [f"Part {number} of the answer. " for number in range(100)]

    async def blocks_only_the_whole(texts, side):
        return Verdict(Outcome.BLOCKED) if texts[0].value == "".join(pieces) else ALLOWED

    guard.check = blocks_only_the_whole
    candidates = [{"content": {"parts": [{"text": piece}]}} for piece in pieces]
    for candidate in candidates if final_every_time else candidates[-1:]:
        candidate["finishReason"] = "STOP"
    body = json.dumps([{"candidates": [candidate]} for candidate in candidates]).encode()
    result = driver.call([body], {"contents": []}, "/m:streamGenerateContent", "application/json")
    assert json.loads(result.body)[-1]["error"]["message"] == "bad response"
    assert b"Part 50" in result.body
    assert b"Part 99" not in result.body


def test_released_bytes_no_longer_count_as_held(driver):
    events = chat_events(HARMLESS * 50)
    driver.budget.max_bytes = len(b"".join(events)) // 5
    assert driver.call(events).body == b"".join(events)


def test_text_that_each_event_repeats_is_checked_once(driver):
    checks = watch(driver)
    pieces = tokens(HARMLESS)
    choices = [
        {"message": {"content": "".join(pieces[:count])}, "delta": {"content": piece}}
        for count, piece in enumerate(pieces, 1)
    ]
    driver.call([sse({"search_results": [{"title": "A loaf"}], "choices": [choice]}) for choice in choices])
    assert sorted(checks[-1]) == ["A loaf", HARMLESS]


def test_repeated_comment_with_text_does_not_overtake_its_own_check(monkeypatch):
    seconds = iter(range(99))
    monkeypatch.setattr("semguard.exchange.windowed.monotonic", lambda: next(seconds))
    with driving([response_guard(streaming="windowed", window_size=1000)]) as driver:
        result = driver.call([f": {DENIED}\n\n".encode()] * 2)
    assert result.verdict["outcome"] == "blocked"
    assert DENIED.encode() not in result.body
