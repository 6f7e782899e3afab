"""One pass over a corpus, before any coding: what its rows are, how they are cut into parts, and the columns' types."""

from __future__ import annotations

import hashlib
import json
import os
import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain, repeat
from pathlib import Path

import pyarrow as pa

from lilac_codec.audio.listing import is_recording
from lilac_codec.console import LOG_SECONDS, say, warn
from lilac_codec.corpus.columns import Columns
from lilac_codec.corpus.digests import DIGEST_BYTES, signature
from lilac_codec.corpus.manifest import Entry, entry_of, manifest_at, read_manifest
from lilac_codec.corpus.metadata import METADATA, join_metadata, scratch_database
from lilac_codec.corpus.records import Record
from lilac_codec.corpus.summary import LISTED_ROWS, Summary
from lilac_codec.datasets import shards
from lilac_codec.datasets.columns import MOST_FIELDS, Kind, kind_of_value, kinds_of_cells, merge
from lilac_codec.datasets.rows import Part, Row, Source, stamp
from lilac_codec.datasets.tables import Table, open_parquet, read_from
from lilac_codec.datasets.tars import is_tar, tar_rows
from lilac_codec.errors import LilacError
from lilac_codec.files.signatures import archive_kind_of_file
from lilac_codec.files.walk import AUDIO_SUFFIXES, Listing, is_named, walk

# About two hours of FLAC at 16 kHz: a minute's work at most, which is what a kill costs.
_PART_BYTES = 1 << 27
_EXCERPT_BYTES = 32_000  # in a second

Found = Iterator[tuple[Row, dict[str, Kind]]]  # each row, and the kinds of its columns


@dataclass
class Survey:
    """What one source holds."""

    number: int  # its place among the sources
    parts: list[Part] = field(default_factory=list)
    kinds: dict[str, Kind] = field(default_factory=dict)
    schema: pa.Schema | None = None  # of a Parquet file's columns, which need no `kinds`
    archives: list[Source] = field(default_factory=list)  # in a folder: sources of their own
    summary: Summary = field(default_factory=lambda: Summary(LISTED_ROWS))  # of what was passed over
    has_decimal_commas: bool = False


def source_at(path: Path) -> Source:
    if not os.path.exists(path):  # noqa: PTH110 - Path's raises for a name too long
        raise LilacError(f"{path}: no such file or folder; name a folder, a manifest, a tar or a Parquet file")
    if manifest := manifest_at(path):
        kind, path = "manifest", manifest
    elif path.is_dir():
        kind = "folder"
    elif not path.is_file():
        raise LilacError(f"{path}: is a pipe or a device; name a folder, a manifest, a tar or a Parquet file")
    elif not (kind := _archive_kind(path)):
        if packed := archive_kind_of_file(path):
            raise LilacError(f"{path}: is an archive ({packed}), but no tar in gzip, bzip2 or xz; unpack it")
        kind = "recording" if is_recording(path) else "manifest"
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
    columns: Columns
    raw: bool
    quiet: bool

    def __call__(self, task: tuple[int, Source]) -> Survey:
        """Write a numbered source's rows to a spool."""
        number, source = task
        survey, spool, said = Survey(number), self.scratch / f"{number}.rows", time.monotonic()
        _file_marks.cache_clear()
        archive = signature(source.path.stat()) if source.kind in {"tar", "Parquet"} and source.path.exists() else ""
        unfinished = spool.with_suffix(f".{os.urandom(6).hex()}")  # Ray may run a task twice
        with unfinished.open("wb") as file:
            found = self._rows(source, survey)
            for first in found:
                count, weight, offset = 0, 0, file.tell()
                content, seen = hashlib.blake2b(digest_size=DIGEST_BYTES), hashlib.blake2b(archive.encode())
                for row, kinds in chain([first], found):
                    survey.kinds = merge(survey.kinds, kinds)
                    if not isinstance(survey.kinds, dict):
                        raise LilacError(f"{source.path}: has over {MOST_FIELDS:,} columns; nest them in one")
                    count, weight = count + 1, weight + file.write(row.to_json() + b"\n")
                    weight += min(row.size, round(_EXCERPT_BYTES * (row.span.duration or row.size)))
                    content.update(
                        row.key + json.dumps([row.columns, row.source or source.name, bool(row.fault)]).encode()
                    )
                    seen.update(row.signature.encode())
                    if count >= self.rows_per_shard or weight >= _PART_BYTES:
                        break
                survey.parts.append(Part(source, spool, offset, count, content.digest(), seen.digest()[:DIGEST_BYTES]))
                if not self.quiet and time.monotonic() - said > LOG_SECONDS:
                    say(f"surveying {source.path}: {sum(part.count for part in survey.parts):,} rows so far")
                    said = time.monotonic()
        unfinished.replace(spool)
        if survey.has_decimal_commas:  # then 1.200 may mean 1200
            survey.kinds = {name: "text" if kind == "float" else kind for name, kind in survey.kinds.items()}
        return survey

    def _rows(self, source: Source, survey: Survey) -> Found:
        match source.kind:
            case "folder":
                return self._folder(source.path, survey)
            case "manifest":
                pass_over = partial(survey.summary.pass_over, kind="without a path")  # a row of units or totals
                entries = read_manifest(source.path, self.columns, pass_over)
                return (self._listed(entry.name, entry, survey) for entry in entries)
            case "tar":
                if self.columns.names_a_span:
                    raise LilacError(
                        f"{source.path}: its clips are coded whole; unpack it, and list the spans in a manifest"
                    )
                return tar_rows(source, survey.summary.pass_over, raw=self.raw)
            case "Parquet":
                return self._parquet(source, survey)
        return iter([(_row(source.name, Entry(source.path)), {})])

    def _listed(self, name: str, entry: Entry, survey: Survey) -> tuple[Row, dict[str, Kind]]:
        row, cells = _row(name, entry), entry.columns
        if entry.typed:
            return row, {name: kind_of_value(value) for name, value in cells.items()}
        survey.has_decimal_commas |= any("," in cells[name] for name in self.columns.of_span(cells))
        return row, kinds_of_cells(cells, entry.roles)

    def _folder(self, root: Path, survey: Survey) -> Found:
        listing, has_recordings = Listing(), False

        def recordings() -> Iterator[Path]:
            for name in _sorted_names(root, listing, self.out):
                path = root / name
                if not is_named(path, AUDIO_SUFFIXES) and (kind := _archive_kind(path)):
                    survey.archives.append(Source(kind, path, name))
                elif is_recording(path, raw=self.raw):
                    yield path
                elif path.name not in METADATA:
                    survey.summary.pass_over(path)

        for entry in join_metadata(root, recordings(), self.columns, warn):
            row, kinds = self._listed(entry.path.relative_to(root).as_posix(), entry, survey)
            row.source = entry.manifest.relative_to(root).as_posix() if entry.manifest else row.path
            has_recordings = True
            yield row, kinds
        for error in sorted(listing.errors):
            yield Row(".", fault=error), {}
        for source in list(survey.archives):
            if source.kind == "Parquet" and not self._adds_rows(source.path, beside_recordings=has_recordings):
                survey.archives.remove(source)
                listing.others.append(source.path)
        for path in listing.others:
            survey.summary.pass_over(path)

    def _adds_rows(self, path: Path, *, beside_recordings: bool) -> bool:
        """Not if it holds tokens or no audio, or only lists the recordings that are rows already."""
        try:
            table = None if shards.read_shard(path) else Table.open(path, self.columns)
        except (OSError, pa.ArrowException):
            return True  # and fails
        return table is not None and not (table.lists_paths and beside_recordings)

    def _parquet(self, source: Source, survey: Survey) -> Found:
        try:
            if shards.read_shard(source.path):
                raise LilacError(f"{source.path}: holds tokens, not audio; `lilac decode` turns them into audio")
            if not (table := Table.open(source.path, self.columns)):
                raise LilacError(f"{source.path}: no column holds audio or paths; name one with --audio-column")
            survey.schema = table.kept
            for row in _table_rows(source, table, self.columns):
                yield row, {}
        except (OSError, pa.ArrowException) as error:
            yield Row(source.name, fault=f"{source.path}: is cut short or damaged ({error}); copy it again"), {}


def _table_rows(source: Source, table: Table, columns: Columns) -> Iterator[Row]:
    """Without reading the audio, if the file holds all of it."""
    size, mark, _ = _file_marks(source.path)
    with open_parquet(source.path) as file:
        count, audio = file.metadata.num_rows, file.schema_arrow.field(table.audio).type
    wanted = [f"{table.audio}.path"] * (pa.types.is_struct(audio) and audio.get_field_index("path") >= 0)
    columns.check_found(table.kept.names, source.path)
    if may_point := table.may_point_outside():
        wanted = [table.audio]
    wanted += columns.of_span(table.kept.names) * (may_point or columns.names_a_span)
    wanted += [table.name] if table.name else []
    batches = read_from(source.path, wanted) if may_point else read_from(source.path, wanted, size=1024)
    records = (record for batch in batches for record in batch.to_pylist()) if wanted else repeat({}, count)
    for index, record in enumerate(records):
        cell = {"path": record.pop(table.audio) or ""} if table.lists_paths else record.pop(table.audio, None) or {}
        name = str(record.pop(table.name, None) or cell.get("path") or f"{source.name}/{index}")
        where = f"{source.path}, row {index}"
        if may_point and cell.get("path") is not None and cell.get("bytes") is None and cell.get("array") is None:
            row = _row(name, entry_of(Record(index, cell["path"], record), source.path, where, columns))
        else:
            row = Row(name, size=size // count, stamp=f"{mark}-{index}")
            if columns.names_a_span:  # otherwise its times tell where it once came from
                entry = entry_of(Record(index, name, record), source.path, where, columns)
                row.span, row.fault = entry.span, entry.fault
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


def _row(name: str, entry: Entry) -> Row:
    row = Row(name, str(entry.path.absolute()), span=entry.span, columns=entry.columns, fault=entry.fault)
    try:
        row.size, row.stamp, row.signature = _file_marks(entry.path)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        row.fault = row.fault or f"{entry.path}: cannot be read ({reason}); check the path"
    return row


@lru_cache(1)  # excerpts of one recording come together
def _file_marks(path: Path) -> tuple[int, str, str]:
    """Its size, stamp and signature."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("not a file")
    with path.open("rb", buffering=0) as file:
        return status.st_size, stamp(file, status.st_size), signature(status)
