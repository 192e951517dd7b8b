"""Files as people save them, and files that are too much."""

import json

import pytest
import yaml
from hypothesis import HealthCheck, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from semguard.config.files import MAX_FILE_BYTES
from semguard.config.loader import load_config
from semguard.errors import SemguardError
from tests.support.samples import response_guard

CLEAN = """\
plugins:
  - name: ai-semantic-response-guard
    config:
      mode: shadow
      stop_on_error: false
      block_status: 451
      vectordb:
        threshold: 0.7
      rules:
        deny_responses:
          - Conseils médicaux – “posologie”
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_give_the_same_settings(settings, encoding, newline):
    assert settings(CLEAN.replace("\n", newline).encode(encoding)) == settings(CLEAN)


def test_a_guessed_code_page_is_reported(warned):
    assert "line 11: this is not UTF-8 text, so the file was read as Windows-1252" in warned(CLEAN.encode("cp1252"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Медицинские советы", "cp1251"),
        ("医療の助言", "shift_jis"),
        ("医疗建议", "gbk"),
        ("médical", "mac_roman"),
        ("błąd", "cp1250"),
    ],
)
def test_other_code_pages_are_refused_not_misread(refusal, text, encoding):
    content = CLEAN.replace("Conseils médicaux – “posologie”", text).encode(encoding)
    assert "line 11: this is not UTF-8 text, and its encoding cannot be told" in refusal(content)


def test_mixed_encodings_are_refused(refusal):
    assert "save the file as UTF-8" in refusal(CLEAN.encode() + "          - café\n".encode("cp1252"))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("0.7", '"0.7"'),
        ("0.7", ".70"),
        ("0.7", "7e-1"),
        ("451", "' 451 '"),
        ("false", '"False"'),
        ("false", "no"),
        ("shadow", "SHADOW"),
        ("ai-semantic-response-guard", "AI-Semantic-Response-Guard"),
        ("plugins:", "%YAML 1.2\n---\nplugins:"),
        ("”\n", "”\n\x1a"),
    ],
)
def test_other_spellings_give_the_same_settings(settings, clean, typed):
    assert settings(CLEAN.replace(clean, typed)) == settings(CLEAN)


def test_text_that_looks_like_another_type_stays_text(settings):
    loaded = settings("""
        name: ai-semantic-prompt-guard
        config:
          rules: {deny_prompts: [No, 1e3, 12:30, 2023-05-15]}
          vectordb: {strategy: redis, redis: {password: 0123}}
    """)
    assert [rule.text for rule in loaded.rules.deny] == ["No", "1e3", "12:30", "2023-05-15"]
    assert loaded.vectordb.redis.password.get_secret_value() == "0123"


@pytest.mark.parametrize("options", [{}, {"indent": "\t"}, {"ensure_ascii": False}, {"separators": (",", ":")}])
def test_any_json_is_read_as_json(settings, options):
    rule = 'pills 💊 a\u2028 b \x85 c\x7f d/e "f" \\ud83d\\ude00'
    document = {"plugins": [response_guard(rules={"deny_responses": [rule]}, block_status=451)]}
    loaded = settings(json.dumps(document, **options))
    assert (loaded.rules.deny[0].text, loaded.block_status) == (rule, 451)


def test_anchors_and_merges_work(load):
    config = load("""
        x-base: &base {mode: shadow, block_status: 451, rules: {deny_responses: [a]}}
        plugins:
          - {name: ai-semantic-response-guard, config: *base}
          - {name: ai-semantic-response-guard, config: {block_status: 400, <<: *base}}
    """)
    assert [(p.settings.mode, p.settings.block_status) for p in config.plugins] == [("shadow", 451), ("shadow", 400)]


def test_ten_thousand_long_rules_load(settings):
    rules = [f"topic {number} " + "word " * 110 + "end" for number in range(10_000)]
    head = CLEAN.rpartition("          - ")[0]
    assert [rule.text for rule in settings(head + "".join(f"          - {r}\n" for r in rules)).rules.deny] == rules


def laughs(levels, leaf="lol"):
    lines = [f"x-{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(levels)]
    return "\n".join([f"x-0: &a0 {leaf}", *lines, CLEAN])


TOO_MUCH = {
    "size": (lambda: CLEAN + "#" * MAX_FILE_BYTES, "larger than the limit of 8 MiB"),
    "aliases": (lambda: laughs(30), "counting each alias as a copy"),
    "aliased text": (lambda: laughs(3, "a" * 100_000), "counting each alias as a copy"),
    "brackets": (lambda: "[" * 1_000_000, "nested more than 64 levels"),
    "dashes": (lambda: "- " * 1_000_000, "nested more than 64 levels"),
    "nested aliases": (
        lambda: "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000)),
        "nested more",
    ),
    "cycle": (lambda: "plugins: &all [*all]", "names no earlier anchor"),
    "guards": (lambda: [response_guard()] * 1001, "limit of 1,000 guards"),
    "shared config": (
        lambda: {
            "_plugin_configs": {"big": {"rules": {"deny_responses": ["a"] * 5000}}},
            "plugins": [{"name": "ai-semantic-response-guard", "_config": "big"}] * 900,
        },
        "counting each shared config as a copy",
    ),
}


@pytest.mark.parametrize("case", TOO_MUCH)
def test_a_file_past_a_limit_is_refused(refusal, case):
    make, message = TOO_MUCH[case]
    assert message in refusal(make())


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(SemguardError, match=r"cannot read .*gone.yaml: No such file"):
        load_config(tmp_path / "gone.yaml")
    with pytest.raises(SemguardError, match="Is a directory"):
        load_config(tmp_path)


FULL = {
    "_format_version": "3.0",
    "semguard": {"unrecognised": "block"},
    "_plugin_configs": {"base": {"mode": "shadow"}},
    "vaults": [{"name": "env", "prefix": "mine", "config": {"prefix": "X_"}}],
    "partials": [{"name": "p", "type": "vectordb", "config": {"redis": {"cluster_addresses": ["a:1"], "timeout": 1}}}],
    "plugins": [
        {**response_guard(calibration=None), "_config": "base", "partials": [{"name": "p"}], "route": {"id": "r"}}
    ],
    "services": [{"name": "s", "routes": [{"id": "r", "paths": ["/a"], "hosts": ["a"], "headers": {"a": ["b"]}}]}],
    "consumers": [
        {"plugins": [response_guard(embeddings={"model": {"provider": "openai", "name": "m", "options": {}}})]}
    ],
}


def places(value):
    for key in range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ():
        yield value, key
        yield from places(value[key])


def test_a_wrong_shape_anywhere_is_never_a_crash(load):
    refused = 0
    for holder, key in list(places(FULL)):
        right = holder[key]
        for holder[key] in (None, "x\0", "x", ["x"], [None], [["x"]], {"x": "y"}, [{"x": {}}], "{vault://mine/none}"):
            try:
                load(FULL)
            except SemguardError:
                refused += 1
        holder[key] = right
    assert refused > 200
    assert len(load(FULL).plugins) == 2


@given(st.data())
@hypothesis_settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_a_damaged_file_loads_or_names_itself(write, data):
    text = yaml.safe_dump(FULL).encode()
    at = data.draw(st.integers(0, len(text)))
    junk = data.draw(st.binary(max_size=2) | st.text("\t\n :-&*!{}[]\"'#?|>%", max_size=3).map(str.encode))
    try:
        outcome = load_config(write(text[:at] + junk + text[at + data.draw(st.integers(0, 9)) :])).plugins[0].name
    except SemguardError as error:
        outcome = str(error)
    assert outcome == "ai-semantic-response-guard" or "kong.yaml" in outcome
