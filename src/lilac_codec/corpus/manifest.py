"""The clips that a manifest lists. Every command that takes a manifest reads it here."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

from lilac_codec.corpus import layouts, records
from lilac_codec.corpus.columns import USUAL, Columns
from lilac_codec.corpus.records import Record, locate
from lilac_codec.corpus.spans import WHOLE, Span
from lilac_codec.errors import LilacError
from lilac_codec.files.text import read_lines, read_text

_TABLE_SUFFIXES = {".tsv", ".csv"}
_JSON_SUFFIXES = {".jsonl", ".ndjson", ".json"}
_SUFFIXES = _TABLE_SUFFIXES | _JSON_SUFFIXES | {".txt", ".lst", ".list", ".scp", ".m3u", ".m3u8"}
_HEADER_LINES = 100  # a title and notes may come first


@dataclass(frozen=True)
class Entry:
    """One clip: a recording, or a part of one."""

    path: Path
    name: str = ""  # the path as it is written
    span: Span = WHOLE
    columns: dict[str, Any] = field(default_factory=dict)  # all but the path's, under their own names
    roles: dict[str, str] = field(default_factory=dict)  # the columns of the speaker and the transcript
    typed: bool = True  # the values are JSON's, and not a table's text
    manifest: Path | None = None  # the file that lists it
    fault: str | None = None  # why its audio cannot be read

    @property
    def speaker(self) -> str | None:
        return self._label("speaker")

    @property
    def transcript(self) -> str | None:
        return self._label("transcript")

    def _label(self, role: str) -> str | None:
        value = self.columns[self.roles[role]] if role in self.roles else None
        if isinstance(value, dict | list):
            raise LilacError(f"{self.manifest}: {self.name} has several values for {self.roles[role]!r}; give one text")
        return None if value is None else unicodedata.normalize("NFC", " ".join(str(value).split())) or None


class NoHeaderError(LilacError):
    """A table in which no line names a path column."""


def manifest_at(path: Path) -> Path | None:
    """`path` if it is named like a manifest, or the `wav.scp` of a Kaldi folder."""
    if os.path.isdir(path):  # noqa: PTH112 - Path's raises for a name too long
        return path / layouts.KALDI if (path / layouts.KALDI).is_file() else None
    return path if _suffix(path) in _SUFFIXES else None


def read_manifest(path: Path, columns: Columns = USUAL, pass_over: Callable[[str], object] = bool) -> Iterator[Entry]:
    """The entries of a manifest of any size, as they are read. What is wrong with one row alone is its `fault`.

    `pass_over` is told of a table's rows that name no recording, such as those of units or totals.
    """
    names, is_first = set[str](), True
    for record in _records(path, columns):
        where = f"{path}, line {record.line}"
        if not (record.path or record.typed):
            pass_over(where)
            continue
        if is_first and not (record.path or record.fault):
            lhotse = ", or give Lhotse's cuts in place of its supervisions" * ("recording_id" in record.columns)
            raise LilacError(f"{where}: has no path; name the key that holds it with --column NAME=path{lhotse}")
        names.update(record.columns)
        is_first = False
        yield entry_of(record, path, where, columns)
    columns.check_found(names, path)


def entry_of(record: Record, manifest: Path, where: str, columns: Columns) -> Entry:
    span, values, fault = WHOLE, record.columns, record.fault
    name = "" if "\0" in record.path else record.path
    try:
        span = columns.span(values, where)
    except ValueError as error:
        fault = fault or str(error)
    if isinstance(values.get("text_filepath"), str) and "transcript" not in columns.roles(values):  # as in NeMo
        try:
            values["text"] = read_text(locate(values["text_filepath"], manifest.parent)).strip()
        except (LilacError, ValueError) as error:
            fault = fault or str(error)
    if not (name or fault):
        fault = "has no path; name its recording, or take it out"
    path, roles = locate(name, manifest.parent), columns.roles(values)
    return Entry(path, name, span, values, roles, record.typed, manifest, fault and f"{where}: {fault}")


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _records(path: Path, columns: Columns) -> Iterator[Record]:
    rest = enumerate(read_lines(path), 1)
    head = list(islice(rest, _HEADER_LINES))
    lines, suffix, start = chain(head, rest), _suffix(path), "".join(line[:1000] for _, line in head).lstrip()
    is_table = suffix in _TABLE_SUFFIXES
    # In any other file, only a header with tabs makes a table: a list may name a file `audio`.
    if suffix in _JSON_SUFFIXES or re.match(r'\{\s*"', start):
        for line, value in records.json_values(path, lines):
            if layouts.is_lhotse(value):
                yield from layouts.lhotse_records(path, line, value)
            else:
                yield records.json_record(line, value, columns)
    elif (header := records.find_header(head, records.SEPARATORS if is_table else "\t", columns)) and (
        is_table or len(header.cells) > 1
    ):
        yield from records.table_records(path, lines, header, columns)
    elif layouts.is_ljspeech(path, start):
        yield from layouts.ljspeech_records(path, lines)
    elif is_table and (name := columns.named("path")):
        raise NoHeaderError(f"{path}: no header names a column {name!r}; check its spelling")
    elif is_table:
        remedy = "start with a line such as path,speaker,transcript, or pass --column NAME=path"
        raise NoHeaderError(f"{path}: no header names a path column; {remedy}")
    else:
        yield from layouts.kaldi_records(path, lines) if suffix == ".scp" else records.list_records(lines)
