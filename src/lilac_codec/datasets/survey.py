"""One pass over a corpus, before any coding: what its rows are, how they are cut into parts, and the columns' types."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import pyarrow as pa

from lilac_codec.audio.listing import is_recording
from lilac_codec.console import LOG_SECONDS, say
from lilac_codec.datasets import shards
from lilac_codec.datasets.columns import MOST_FIELDS, Kind, kind_of_value, kinds_of_cells, merge
from lilac_codec.datasets.rows import KEY_BYTES, Part, Row, Source, scratch_database, stamp
from lilac_codec.datasets.tables import Table, open_parquet, read_from
from lilac_codec.datasets.tally import Tally
from lilac_codec.datasets.tars import is_tar, tar_rows
from lilac_codec.errors import LilacError
from lilac_codec.files.manifest import MANIFEST_SUFFIXES, locate, read_records, roles
from lilac_codec.files.signatures import archive_kind_of_file
from lilac_codec.files.walk import AUDIO_SUFFIXES, Listing, is_named, walk

# About two hours of FLAC at 16 kHz: a minute's work at most, which is what a kill costs.
_PART_BYTES = 1 << 27
_EXCERPT_BYTES = 32_000  # in a second
_SPAN = ("start", "duration", "end")

Found = Iterator[tuple[Row, dict[str, Kind]]]  # each row, and the kinds of its columns


@dataclass
class Survey:
    """What one source holds."""

    number: int  # its place among the sources
    parts: list[Part] = field(default_factory=list)
    kinds: dict[str, Kind] = field(default_factory=dict)
    schema: pa.Schema | None = None  # of a Parquet file's columns, which need no `kinds`
    archives: list[Source] = field(default_factory=list)  # in a folder: sources of their own
    passed_over: Tally = field(default_factory=Tally)


def source_at(path: Path) -> Source:
    if os.path.isdir(path):  # noqa: PTH112 - Path's raises for a name too long
        kind = "folder"
    elif not os.path.isfile(path):  # noqa: PTH113
        raise LilacError(f"{path}: no such file or folder; name a folder, a manifest, a tar or a Parquet file")
    elif not (kind := _archive_kind(path)):
        if packed := archive_kind_of_file(path):
            raise LilacError(f"{path}: is an archive ({packed}), but no tar in gzip, bzip2 or xz; unpack it")
        kind = "manifest" if path.suffix.lower() in MANIFEST_SUFFIXES or not is_recording(path) else "recording"
    return Source(kind, path.absolute(), path.name)


def _archive_kind(path: Path) -> str:
    if is_named(path, frozenset({".parquet"})) or archive_kind_of_file(path) == "Parquet":
        return "Parquet"
    return "tar" * is_tar(path)


@dataclass(frozen=True)
class Surveyor:
    """Can be sent to another machine."""

    out: Path  # never input, though it may lie inside the input
    scratch: Path
    rows_per_shard: int
    column: str | None
    raw: bool
    quiet: bool

    def __call__(self, task: tuple[int, Source]) -> Survey:
        """Write a numbered source's rows to a spool."""
        number, source = task
        survey, spool, said = Survey(number), self.scratch / f"{number}.rows", time.monotonic()
        count = weight = offset = 0
        content = hashlib.blake2b(digest_size=KEY_BYTES)
        partial = spool.with_suffix(f".{os.urandom(6).hex()}")  # Ray may run a task twice
        with partial.open("wb") as file:
            for row, kinds in self._rows(source, survey):
                survey.kinds = merge(survey.kinds, kinds)
                if not isinstance(survey.kinds, dict):
                    raise LilacError(f"{source.path}: has over {MOST_FIELDS:,} columns; nest them in one")
                if count >= self.rows_per_shard or weight >= _PART_BYTES:
                    survey.parts.append(Part(source, spool, offset, count, content.digest()))
                    count, weight, offset, content = 0, 0, file.tell(), hashlib.blake2b(digest_size=KEY_BYTES)
                    if not self.quiet and time.monotonic() - said > LOG_SECONDS:
                        say(f"surveying {source.path}: {sum(part.count for part in survey.parts):,} rows so far")
                        said = time.monotonic()
                weight += file.write(json.dumps(vars(row)).encode() + b"\n")
                weight += min(row.size, round(_EXCERPT_BYTES * (row.duration or row.size)))
                content.update(row.key + json.dumps([row.columns, bool(row.fault)]).encode())
                count += 1
        partial.replace(spool)
        survey.parts += [Part(source, spool, offset, count, content.digest())] * bool(count)
        return survey

    def _rows(self, source: Source, survey: Survey) -> Found:
        _file_stamp.cache_clear()
        match source.kind:
            case "folder":
                return self._folder(source.path, survey)
            case "manifest":
                return self._manifest(source.path, survey)
            case "tar":
                return tar_rows(source, survey.passed_over.add, raw=self.raw)
            case "Parquet":
                return self._parquet(source, survey)
        return iter([(_file_row(source.name, source.path), {})])

    def _folder(self, root: Path, survey: Survey) -> Found:
        listing, recordings = Listing(), 0
        for name in _sorted_names(root, listing, self.out):
            path = root / name
            if not is_named(path, AUDIO_SUFFIXES) and (kind := _archive_kind(path)):
                survey.archives.append(Source(kind, path, name))
            elif is_recording(path, raw=self.raw):
                recordings += 1
                yield _file_row(name, path), {}
            else:
                survey.passed_over.add(str(path))
        for error in sorted(listing.errors):
            yield Row(".", fault=error), {}
        for source in list(survey.archives):
            if source.kind == "Parquet" and not self._adds_rows(source.path, beside_recordings=bool(recordings)):
                survey.archives.remove(source)
                listing.others.append(source.path)
        for path in listing.others:
            survey.passed_over.add(str(path))

    def _adds_rows(self, path: Path, *, beside_recordings: bool) -> bool:
        """Not if it holds tokens or no audio, or only lists the recordings that are rows already."""
        try:
            table = None if shards.read_shard(path) else Table.open(path, self.column)
        except (OSError, pa.ArrowException):
            return True  # and fails
        return table is not None and not (table.lists_paths and beside_recordings)

    def _manifest(self, path: Path, survey: Survey) -> Found:
        any_path = decimal_commas = False
        for record in read_records(path, self.column):
            where = f"{path}, line {record.line}"
            if not (record.path or record.typed):
                survey.passed_over.add(where)  # a row of units or totals
                continue
            if not (any_path := any_path or bool(record.path)):
                raise LilacError(f"{where}: has no path; name the key that holds it with --audio-column")
            row = _listed_row(record.path, path.parent, record.columns, where)
            row.at, row.columns = record.line, record.columns
            if record.typed:
                yield row, {name: kind_of_value(value) for name, value in record.columns.items()}
            else:
                decimal_commas |= any("," in record.columns[name] for name in _span_columns(record.columns))
                yield row, kinds_of_cells(record.columns)
        if decimal_commas:  # then 1.200 may mean 1200
            survey.kinds = {name: "text" if kind == "float" else kind for name, kind in survey.kinds.items()}

    def _parquet(self, source: Source, survey: Survey) -> Found:
        try:
            if shards.read_shard(source.path):
                raise LilacError(f"{source.path}: holds tokens, not audio; `lilac decode` turns them into audio")
            if not (table := Table.open(source.path, self.column)):
                raise LilacError(f"{source.path}: no column holds audio or paths; name one with --audio-column")
            survey.schema = table.kept
            for row in _table_rows(source, table):
                yield row, {}
        except (OSError, pa.ArrowException) as error:
            yield Row(source.name, fault=f"{source.path}: is cut short or damaged ({error}); copy it again"), {}


def _table_rows(source: Source, table: Table) -> Iterator[Row]:
    """Without reading the audio, where the file holds it."""
    size, mark = _file_stamp(source.path)
    with open_parquet(source.path) as file:
        count, audio = file.metadata.num_rows, file.schema_arrow.field(table.audio).type
    has_path = pa.types.is_struct(audio) and audio.get_field_index("path") >= 0
    columns = (
        [table.audio, *_span_columns(table.kept.names)] if table.lists_paths else [f"{table.audio}.path"] * has_path
    )
    columns += [table.name] if table.name else []
    batches = read_from(source.path, columns, size=1024)
    records = (record for batch in batches for record in batch.to_pylist()) if columns else ({} for _ in range(count))
    for index, record in enumerate(records):
        if table.lists_paths:
            row = _listed_row(record[table.audio] or "", source.path.parent, record, f"{source.path}, row {index}")
        else:
            name = record.get(table.name) or (record.get(table.audio) or {}).get("path") or f"{source.name}/{index}"
            row = Row(str(name), size=size // count, stamp=f"{mark}-{index}")
        row.at, row.columns = index, {"from": f"{mark}-{index}"}  # for the digest: the values are read later
        yield row


def _sorted_names(root: Path, listing: Listing, out: Path) -> Iterator[str]:
    with scratch_database() as names:
        names.execute("CREATE TABLE file (name)")
        depth = len(root.parts)
        paths = walk(root, listing, frozenset({os.path.realpath(out)}))
        names.executemany("INSERT INTO file VALUES (?)", ([os.fsencode("\0".join(p.parts[depth:]))] for p in paths))
        for (name,) in names.execute("SELECT name FROM file ORDER BY name"):
            yield os.fsdecode(name).replace("\0", "/")


def _file_row(name: str, path: Path) -> Row:
    row = Row(name, str(path.absolute()))
    try:
        row.size, row.stamp = _file_stamp(path)
    except (OSError, ValueError) as error:
        row.fault = f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}); check the path"
    return row


@lru_cache(1)  # excerpts of one recording come together
def _file_stamp(path: Path) -> tuple[int, str]:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("not a file")
    with path.open("rb", buffering=0) as file:
        return status.st_size, stamp(file, status.st_size)


def _listed_row(name: str, folder: Path, columns: dict[str, Any], where: str) -> Row:
    if not name:
        return Row(name, fault=f"{where}: has no path; name its recording, or take it out")
    row, named = _file_row(name, locate(name, folder)), roles(columns)
    try:
        start, duration, end = (_seconds(columns, named.get(role)) for role in _SPAN)
        row.start = start or 0.0
        if duration and duration > 0:  # NeMo reads to the end for 0, and Kaldi for -1
            row.duration = duration
        elif end is not None and end != -1:
            row.duration = round(end - row.start, 9)
        if row.start < 0 or (row.duration is not None and row.duration <= 0):
            raise ValueError("it starts before 0, or ends before it starts")
    except ValueError as error:
        row.start, row.duration, row.fault = 0.0, None, f"{where}: {error}; give seconds, as in 1.5"
    return row


def _span_columns(names: Iterable[str]) -> list[str]:
    return [name for role, name in roles(names).items() if role in _SPAN]


def _seconds(columns: dict[str, Any], name: str | None) -> float | None:
    value = columns[name] if name else None
    if value is None or value == "":
        return None
    if isinstance(value, str) and re.fullmatch(r"[0-9]+,[0-9]+", value) and not re.fullmatch(r"[1-9].{0,2},...", value):
        value = value.replace(",", ".")  # a decimal comma, unless it may part thousands
    with suppress(TypeError, ValueError, OverflowError):
        if math.isnan(seconds := float(value)):
            return None  # as pandas writes an empty cell
        if abs(seconds) < 1e12 and not isinstance(value, bool):
            return seconds
    raise ValueError(f"its {name} is {value!r:.40}")
