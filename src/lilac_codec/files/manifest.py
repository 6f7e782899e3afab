"""Manifests as people save them: a list of paths, a table with a header, or JSON lines."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from lilac_codec.errors import LilacError
from lilac_codec.files.endpoints import Location, Warn
from lilac_codec.files.text import Window, read_pieces

_TABLE_SUFFIXES = frozenset({".tsv", ".csv"})
_JSON_SUFFIXES = frozenset({".jsonl", ".ndjson", ".json"})
_LIST_SUFFIXES = frozenset({".txt", ".lst", ".list", ".scp", ".m3u", ".m3u8"})
MANIFEST_SUFFIXES = _TABLE_SUFFIXES | _JSON_SUFFIXES | _LIST_SUFFIXES

# Each role's column, by the names that Common Voice, NeMo and Hugging Face give it. The first that is there counts.
_COLUMNS = {
    "path": ("path", "file", "filename", "file_name", "audio", "audio_filepath", "audio_path", "file_path", "filepath"),
    "speaker": ("speaker", "speaker_id", "reader", "client_id"),
    "transcript": ("transcript", "text", "sentence", "transcription"),
    "start": ("start", "offset", "start_time"),
    "duration": ("duration",),
    "end": ("end", "end_time"),
}
_SEPARATORS = "\t,;|"
_HEADER_ROWS = 100  # a title and notes may come first
_HEADER_CHARACTERS = 1 << 18
_LONGEST_OBJECT = 1 << 26  # characters of JSON
_COMMON_VOICE = re.compile(r"^client_id\tpath\t", re.MULTILINE)
_LINE, _JSON_GAP = re.compile(r".*\n?"), re.compile(r"[\s,\[\]]*")


class Record(NamedTuple):
    """One row of a manifest, as it is written."""

    line: int
    path: str  # empty if it names none
    columns: dict[str, Any]  # all but the path's
    typed: bool  # the values are JSON's, and not a table's text


@dataclass(frozen=True)
class Entry:
    """One recording of a manifest."""

    path: Path
    speaker: str | None = None
    transcript: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)  # all but the path's, under their own names


class _Fault(Exception):
    """What is wrong with a manifest, and the remedy."""


class _NoHeader(_Fault):
    pass


def read_manifest(
    path: Location, error_type: type[LilacError] = LilacError, *, headerless: Warn | None = None
) -> list[Entry]:
    """The entries of a manifest, in order. A table without a header is an error, unless `headerless` is told of it.

    Paths are found by `locate`.
    """
    try:
        # A table's row of units or totals names no recording.
        return [_entry(row, Path(path).parent) for row in _records(path, error_type, None) if row.path or row.typed]
    except _Fault as fault:
        if not (headerless and isinstance(fault, _NoHeader)):
            raise error_type(f"{path}: {fault}") from None
        headerless(f"{path}: passed over, as {fault}")
        return []


def read_records(path: Location, column: str | None = None) -> Iterator[Record]:
    """The rows of a manifest of any size, as they are read. `column` holds the paths, if it has no usual name."""
    try:
        yield from _records(path, LilacError, column)
    except _Fault as fault:
        raise LilacError(f"{path}: {fault}") from None


def read_file_list(path: Location) -> list[Path]:
    return [entry.path for entry in read_manifest(path)]


def roles(names: Iterable[str], column: str | None = None) -> dict[str, str]:
    """Each role's column, as it is spelled here."""
    return _roles(tuple(names), column)


def locate(entry: str, folder: Path) -> Path:
    """The first spelling that finds a file: with Windows' separators turned, or in the other Unicode form.

    A relative path starts from `folder`, else from the working directory, else from Common Voice's `clips`.
    """
    forms = (entry, unicodedata.normalize("NFC", entry), unicodedata.normalize("NFD", entry))
    names = [os.fsdecode(text.encode(errors="replace")) for text in forms]  # an ASCII locale must find it too
    spellings = dict.fromkeys(spelling for name in names for spelling in (name, name.replace("\\", "/")))

    def candidates() -> Iterator[Path]:
        for base in (folder, Path(), folder / "clips"):
            for spelling in spellings:
                yield base / os.path.expanduser(spelling)  # noqa: PTH111 - Path's raises for an unknown user

    return next(filter(os.path.exists, candidates()), None) or next(candidates())


def _records(path: Location, error_type: type[LilacError], column: str | None) -> Iterator[Record]:
    window, suffix = Window(read_pieces(path, error_type)), Path(path).suffix.lower()
    window.hold(_HEADER_CHARACTERS)
    if suffix in _JSON_SUFFIXES or re.match(r'\s*\{\s*"', window.text):
        return _json_records(window, column)
    if header := _find_header(window.text, column, certain=suffix in _TABLE_SUFFIXES):
        return _table_records(window, column, *header)
    return _list_records(window, keyed=suffix == ".scp")


def _list_records(window: Window, *, keyed: bool) -> Iterator[Record]:
    """Without blank lines, `#` comments, quotes around a path, and Kaldi's key before it."""
    while window.has_more():
        number, line = window.line, window.take(_LINE)[0].strip()
        if line and not line.startswith("#"):
            if keyed and (found := re.fullmatch(r"[^\s/\\]+\s+(\S*[/\\].*)", line)):
                line = found[1]
            quoted = len(line) > 2 and line[0] == line[-1] and line[0] in "\"'"
            yield Record(number, line[1:-1] if quoted else line, {}, typed=False)


def _find_header(text: str, column: str | None, *, certain: bool) -> tuple[int, str, list[str]] | None:
    """Its line, the separator and its cells.

    Unless it is `certain` to be a table, only a header with tabs makes it one: a file may be named `audio`.
    """
    found = [
        (number, -sum(map(bool, row)), separator, row)
        for separator in (_SEPARATORS if certain else "\t")
        for number, row in islice(_rows(Window(iter([text])), separator), _HEADER_ROWS)
        if "path" in roles(row, column) and (certain or len(row) > 1)
    ]
    if not found:
        if certain and column:
            raise _NoHeader(f"no header names a column {column!r}; check its spelling")
        if certain:
            raise _NoHeader("no header names a path column; start with one, such as path, speaker and transcript")
        return None
    # The header is the row that names most roles: "File: talks.xlsx" in the notes above it may name one too.
    start, _, separator, header = min(found, key=lambda each: (-len(roles(each[3], column)), each[:2]))
    for name in roles(header, column).values():
        if [_plain(cell) for cell in header].count(_plain(name)) > 1:
            raise _Fault(f"line {start} names two columns {name!r}; rename one")
    return start, separator, header


def _table_records(
    window: Window, column: str | None, start: int, separator: str, header: list[str]
) -> Iterator[Record]:
    path = roles(header, column)["path"]
    names = [
        name if name and name not in header[:at] else f"{name or 'column'}_{at + 1}" for at, name in enumerate(header)
    ]
    for number, row in _rows(window, separator):
        if number > start and row != header:  # tables that were joined repeat it
            if any(row[len(header) :]):
                remedy = "take out the extra tab" if separator == "\t" else f"quote the text that holds {separator!r}"
                raise _Fault(f"line {number} has more cells than the header; {remedy}")
            cells = zip(names, header, [*row, *[""] * len(header)], strict=False)
            values = {name: cell for name, written, cell in cells if written or cell}
            yield Record(number, values.pop(path), values, typed=False)


def _rows(window: Window, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their line numbers.

    Spreadsheets quote cells, while corpora write lone quotes between tabs, on which `csv` would run on over rows.
    In Common Voice, even quotes around a whole cell belong to its sentence.
    """
    window.hold(_HEADER_CHARACTERS)
    end, inside = re.escape(separator) + r"\n", r'[^"\t]' if separator == "\t" else '[^"]'
    never = "(?!)" if separator == "\t" and _COMMON_VOICE.search(window.text) else ""
    cell = re.compile(rf'(?:{never} *"({inside}*(?:""{inside}*)*)" *|([^{end}]*))([{end}]|\Z)')
    while window.has_more():
        number, row, after = window.line, [], separator
        while after == separator:
            quoted, bare, after = window.take(cell).groups()
            row.append((bare if quoted is None else quoted.replace('""', '"')).strip())
        if any(row):
            yield number, row


def _json_records(window: Window, column: str | None) -> Iterator[Record]:
    """Objects one after another, on a line each or not, or an array of them."""
    decoder = json.JSONDecoder(strict=False)
    while window.take(_JSON_GAP) and window.has_more():
        try:
            values, end = decoder.raw_decode(window.text, window.at)
        except (ValueError, RecursionError) as error:
            if len(window.text) < _LONGEST_OBJECT and window.widen():
                continue
            window.advance(getattr(error, "pos", window.at))
            reason = getattr(error, "msg", "too long or too deep")
            raise _Fault(f"line {window.line} is not valid JSON ({reason}); mend it") from None
        values = values if isinstance(values, dict) else {column or "path": values}
        file = values.pop(name) if (name := roles(values, column).get("path")) else None
        if isinstance(file, dict):  # as Hugging Face's Audio
            file = file.get("path")
        yield Record(
            window.line, file.strip() if isinstance(file, str) and "\0" not in file else "", values, typed=True
        )
        window.advance(end)


def _entry(record: Record, folder: Path) -> Entry:
    if not record.path:
        raise _Fault(f"line {record.line} has no path; name its recording under `path`, or take the line out")
    names = roles(record.columns)

    def label(role: str) -> str | None:
        value = record.columns[names[role]] if role in names else None
        if isinstance(value, dict | list):
            raise _Fault(f"line {record.line} has several values for {names[role]!r}; give one text")
        return None if value is None else unicodedata.normalize("NFC", " ".join(str(value).split())) or None

    return Entry(locate(record.path, folder), label("speaker"), label("transcript"), record.columns)


@lru_cache(64)
def _roles(names: tuple[str, ...], column: str | None) -> dict[str, str]:
    spelled = {_plain(name): name for name in names}
    return {
        role: found
        for role, usual in {**_COLUMNS, **({"path": (_plain(column),)} if column else {})}.items()
        if (found := next((spelled[name] for name in usual if name in spelled), None))
    }


def _plain(name: str) -> str:
    return "_".join(name.lower().replace("-", " ").split())
