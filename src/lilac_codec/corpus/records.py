"""The rows of a manifest as they are written: a table with a header, JSON, or a list of paths."""

from __future__ import annotations

import csv
import io
import json
import os
import re
import unicodedata
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from lilac_codec.corpus.columns import Columns, plain
from lilac_codec.errors import LilacError
from lilac_codec.files.walk import AUDIO_SUFFIXES, is_named

SEPARATORS = "\t,;|"
_LONGEST_CELL = 1 << 26  # characters; by default csv stops at a few hours' transcript
_JSON_GAP = re.compile(r"[\s,\[\]]*")

Lines = Iterator[tuple[int, str]]  # each with its number


class Record(NamedTuple):
    """One row of a manifest."""

    line: int
    path: str  # empty if it names none
    columns: dict[str, Any]  # all but the path's
    typed: bool = True  # the values are JSON's, and not a table's text
    fault: str | None = None  # why its audio cannot be read, and the remedy


class Header(NamedTuple):
    line: int
    separator: str
    cells: list[str]
    text: str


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


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 2 and text[0] == text[-1] and text[0] in "\"'" else text


def list_records(lines: Lines) -> Iterator[Record]:
    """Without blank lines, `#` comments and quotes around a path."""
    for number, line in lines:
        if (line := line.strip()) and not line.startswith("#"):
            yield Record(number, unquoted(line), {})


def json_values(path: Path, lines: Lines) -> Iterator[tuple[int, Any]]:
    """With their lines. Where the first line is no whole object, as in an array, the file is parsed in one piece."""
    decoder, first = json.JSONDecoder(strict=False), next((each for each in lines if each[1].strip()), (1, ""))
    pieces: Iterable[tuple[int, str]] = chain([first], lines)
    if not re.fullmatch(r"\s*\{.*\}\s*", first[1]):
        pieces = [(first[0], "".join(line for _, line in pieces))]
    for number, text in pieces:
        done = end = 0
        while (start := _JSON_GAP.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            number, done = number + text.count("\n", done, start), start
            try:
                value, end = decoder.raw_decode(text, start)
            except (ValueError, RecursionError) as error:
                number += text.rstrip().count("\n", start, getattr(error, "pos", start))
                reason = getattr(error, "msg", "too long or too deep")
                raise LilacError(f"{path}: line {number} is not valid JSON ({reason}); mend it") from None
            yield number, value


def json_record(line: int, value: Any, columns: Columns) -> Record:
    values = value if isinstance(value, dict) else {columns.named("path") or "path": value}
    file = values.pop(name) if (name := columns.roles(values).get("path")) else None
    if isinstance(file, dict):  # as Hugging Face's Audio
        file = file.get("path")
    return Record(line, file.strip() if isinstance(file, str) else "", values)


def find_header(head: list[tuple[int, str]], separators: str, columns: Columns) -> Header | None:
    """The line that names a path column and most other roles, since "File: talks.xlsx" in notes above may name one."""
    found = []
    for separator in separators:
        for number, line in head:
            with suppress(csv.Error):
                cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
                if "path" in (named := columns.roles(cells)):
                    rank = -len(named) - len(columns.of_span(cells)), number, -sum(map(bool, cells))
                    found.append((rank, Header(number, separator, cells, line)))
    return min(found)[1] if found else None


def table_records(path: Path, lines: Lines, header: Header, columns: Columns) -> Iterator[Record]:
    cells, named = header.cells, columns.roles(header.cells)
    for name in [*named.values(), *columns.of_span(cells)]:
        if [plain(cell) for cell in cells].count(plain(name)) > 1:
            raise LilacError(f"{path}: line {header.line} names two columns {name!r}; rename one")
    names = [
        name if name and name not in cells[:at] else f"{name or 'column'}_{at + 1}" for at, name in enumerate(cells)
    ]

    def is_row(line: str) -> bool:
        file = "".join(line.split(header.separator)[cells.index(named["path"]) :][:1]).strip()
        return is_named(PurePath(file), AUDIO_SUFFIXES) or os.path.isfile(locate(file, path.parent))  # noqa: PTH113

    for number, row in _rows((each for each in lines if each[0] > header.line), header, is_row):
        if any(row) and row != cells:  # tables that were joined repeat the header
            if any(row[len(cells) :]):
                tabs = header.separator == "\t"
                remedy = "take out the extra tab" if tabs else f"quote the text that holds {header.separator!r}"
                raise LilacError(f"{path}: line {number} has more cells than the header; {remedy}")
            padded = zip(names, cells, [*row, *[""] * len(cells)], strict=False)
            values = {name: cell for name, written, cell in padded if written or cell}
            if speaker := named.get("speaker"):
                values[speaker] = unquoted(values[speaker])
            yield Record(number, unquoted(values.pop(named["path"])), values, typed=False)


def _rows(lines: Lines, header: Header, is_row: Callable[[str], bool]) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells.

    Spreadsheets put quotes around cells, while corpora write a transcript's own quotes as they are. So a row is taken
    for the first kind only if it is valid CSV, and `is_row` holds for at most one of its lines.
    """
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    separator, again = header.separator, deque[tuple[int, str]]()
    is_common_voice = header.text.startswith("client_id\tpath\t")
    may_quote_all = separator in ",;" or '"' in header.text

    def next_line() -> tuple[int, str] | None:
        return again.popleft() if again else next(lines, None)

    def feed(taken: list[tuple[int, str]]) -> Iterator[str]:
        yield re.sub(r'" +$', '"', taken[0][1])
        rows = int(is_row(taken[0][1]))
        while following := next_line():
            taken.append(following)
            if (rows := rows + is_row(following[1])) > 1:
                return
            yield following[1]

    while first := next_line():
        taken, cells = [first], first[1].split(separator)
        if '"' in first[1] and not is_common_voice:
            with suppress(csv.Error):
                parsed = next(csv.reader(feed(taken), delimiter=separator, skipinitialspace=True, strict=True))
                # Between tabs and bars, a spreadsheet only quotes what needs it: "Stop." there is the text's own.
                if may_quote_all or _written(parsed, separator) == "".join(line for _, line in taken).rstrip("\n"):
                    cells, taken = parsed, []
        again.extendleft(reversed(taken[1:]))
        yield first[0], [cell.strip() for cell in cells]


def _written(cells: list[str], separator: str) -> str:
    csv.writer(text := io.StringIO(), delimiter=separator).writerow(cells)
    return text.getvalue().removesuffix("\r\n")
