"""Reads texts and labelled examples from JSON Lines, or from CSV as spreadsheets save it."""

import csv
import io
import json
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from semguard.config.files import decode
from semguard.errors import SemguardError
from semguard.tuning.terminal import warn

_LABELS = {"allow": False, "allowed": False, "block": True, "blocked": True, "deny": True, "denied": True}
_DELIMITERS = ",;\t|"
_LINES_BEFORE_HEADER = 20
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    # As given; the line number if there is none.
    id: Any
    text: str


@dataclass(frozen=True, slots=True)
class Example(Row):
    should_block: bool


def read_texts(path: Path) -> list[Row]:
    return [Row(line, _id(fields, line), _text(fields, path, line)) for line, fields in _records(path, ["text"])]


def read_examples(path: Path) -> list[Example]:
    examples = []
    for line, fields in _records(path, ["text", "expect"]):
        text, label = _text(fields, path, line), str(fields.get("expect")).strip().casefold()
        if not text.strip():
            raise SemguardError(f'{path}, line {line}: "text" is empty')
        if label not in _LABELS:
            raise SemguardError(f'{path}, line {line}: "expect" must be allow or block')
        examples.append(Example(line, _id(fields, line), text, _LABELS[label]))
    if not examples:
        raise SemguardError(f"{path} holds no examples")
    return examples


def well_formed(text: str) -> str:
    return _LONE_SURROGATE.sub("\ufffd", text)


def read_file(path: Path) -> str:
    """The text of a file, or of standard input if the path is `-`."""
    try:
        data = sys.stdin.buffer.read() if path == Path("-") else path.read_bytes()
    except OSError as error:
        raise SemguardError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SemguardError(f"{path} is a workbook or an archive; save it as CSV or JSON Lines")
    content, warning = decode(data, path)
    if warning:
        warn(warning)
    return content


def _id(fields: dict[str, Any], line: int) -> Any:
    return fields.get("id", line)


def _text(fields: dict[str, Any], path: Path, line: int) -> str:
    if not isinstance(text := fields.get("text"), str):
        raise SemguardError(f'{path}, line {line}: "text" must be there, and be a string')
    return well_formed(text)


def _records(path: Path, columns: Sequence[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    content = read_file(path)
    if re.match(r"\s*\[\s*\{", content):
        raise SemguardError(f"{path} is a JSON array; write one object on each line, as jq -c '.[]' does")
    if re.match(r"\s*(\{|\Z)", content) or path.suffix.lower() in (".jsonl", ".ndjson"):
        return _json_lines(content, path)
    return _table(content, path, columns)


def _json_lines(content: str, path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    # Not splitlines: JSON strings may hold Unicode's other line separators as they are.
    for line, written in enumerate(io.StringIO(content, newline=None), 1):
        if not (written := written.lstrip("\ufeff").strip()):
            continue
        try:
            fields = json.loads(written, strict=False)
        except (ValueError, RecursionError):
            fields = None
        if not isinstance(fields, dict):
            raise SemguardError(f"{path}, line {line}: this is not one whole JSON object")
        yield line, {_column(key): value for key, value in fields.items()}


def _table(content: str, path: Path, columns: Sequence[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    csv.field_size_limit(max(csv.field_size_limit(), len(content)))
    lines = list(io.StringIO(content, newline=""))
    header_line, delimiter, header = _find_header(lines, path, columns)
    reader = csv.reader(lines[header_line:], delimiter=delimiter, skipinitialspace=True, strict=True)
    line = header_line + 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells[len(header) :]):
                raise SemguardError(f"{path}, line {line}: there are more cells than columns; put the text in quotes")
            if any(cell.strip() for cell in cells) and list(map(_column, cells)) != header:
                yield line, dict(zip(header, cells, strict=False))
            line = header_line + reader.line_num + 1
    except csv.Error:
        raise SemguardError(f"{path}, line {line}: a quote is not closed, or has text right after it") from None


def _find_header(lines: list[str], path: Path, columns: Sequence[str]) -> tuple[int, str, list[str]]:
    for line, written in enumerate(lines[:_LINES_BEFORE_HEADER], 1):
        for delimiter in _DELIMITERS:
            header = [_column(cell) for cell in next(csv.reader([written], delimiter=delimiter, skipinitialspace=True))]
            if set(columns) <= set(header):
                if repeated := [column for column in columns if header.count(column) > 1]:
                    raise SemguardError(f'{path}, line {line}: there are two columns named "{repeated[0]}"')
                return line, delimiter, header
    names = " and ".join(f'"{column}"' for column in columns)
    raise SemguardError(f"{path} is neither JSON Lines nor CSV with a header row that names {names}")


def _column(name: str) -> str:
    return name.strip().casefold()
