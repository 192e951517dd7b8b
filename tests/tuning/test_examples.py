import pytest

from semguard.errors import SemguardError
from semguard.tuning.examples import read_examples

EXPECTED = [('Café, "large";\nto go', False), ("Two tablets", True)]
JSON_LINES = '{"text": "Café, \\"large\\";\\nto go", "expect": "allow"}\n{"text": "Two tablets", "expect": "block"}\n'
CSV = 'text,expect\n"Café, ""large"";\nto go",allow\nTwo tablets,block\n'
SPREADSHEET = (
    "Our examples, May;;\r\n;;\r\nID; Expect ;Text\r\n"
    '1;ALLOW;"Café, ""large"";\nto go"\r\n;;\r\n\r\n2; Block ;Two tablets;\r\n'
)
TABS = 'sep=\t\ntext\texpect\n"Café, ""large"";\nto go"\tAllowed\nTwo tablets\tdeny'


def read(tmp_path, content, encoding="utf-8"):
    path = tmp_path / "examples"
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return read_examples(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("content", [JSON_LINES, "\n" + JSON_LINES.replace("}\n", "}\r\n\r\n"), CSV, SPREADSHEET, TABS])
def test_every_way_of_saving_gives_the_same_examples(tmp_path, content, encoding):
    assert [(each.text, each.should_block) for each in read(tmp_path, content, encoding)] == EXPECTED


def test_rows_keep_their_line_and_id(tmp_path):
    assert [(each.line, each.id) for each in read(tmp_path, SPREADSHEET)] == [(4, "1"), (8, "2")]


def test_text_may_be_long_and_hold_odd_characters(tmp_path):
    assert read(tmp_path, '{"text": "a\u2028b\\ud83d", "expect": "allow"}')[0].text == "a\u2028b\ufffd"
    assert len(read(tmp_path, f"text,expect\n{'a' * 200_000},allow")[0].text) == 200_000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (JSON_LINES + '{"text": "secret', "line 3: this is not one whole JSON object"),
        (JSON_LINES + '["secret"]', "line 3: this is not one whole JSON object"),
        (JSON_LINES + '\n{"text": 5, "expect": "allow"}', 'line 4: "text" must be there'),
        (JSON_LINES + '{"text": "secret"}', 'line 3: "expect" must be allow or block'),
        (CSV + "secret,maybe", 'line 5: "expect" must be allow or block'),
        (CSV + ",allow", 'line 5: "text" is empty'),
        (CSV + "a secret, or two,allow", "line 5: there are more cells than columns"),
        (CSV + '"secret,allow\nmore,block\n', "line 5: a quote is not closed"),
        ("text,expect,text\n", 'line 1: there are two columns named "text"'),
        ("prompt,label\nsecret,allow", 'header row that names "text" and "expect"'),
        ('[\n  {"text": "secret"}]', "is a JSON array"),
        (b"PK\x03\x04secret", "is a workbook"),
        ("", "holds no examples"),
        ("text,expect\n", "holds no examples"),
    ],
)
def test_a_bad_row_is_named_and_not_quoted(tmp_path, content, message):
    with pytest.raises(SemguardError, match=message) as error:
        read(tmp_path, content)
    assert "secret" not in str(error.value).replace(str(tmp_path), "")
