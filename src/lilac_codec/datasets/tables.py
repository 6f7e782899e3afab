"""Parquet files as input: a column holds each row's audio, or its path."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lilac_codec.corpus.columns import Columns
from lilac_codec.errors import LilacError
from lilac_codec.files.signatures import AUDIO_KINDS, kind_of

_BATCH_ROWS = 16  # of audio, in memory at once


@dataclass(frozen=True)
class Table:
    """What a file's columns are for."""

    path: Path
    audio: str
    name: str | None  # the column that becomes `path`, if the audio's own does not
    lists_paths: bool  # it is a manifest, and holds no audio
    kept: pa.Schema

    @classmethod
    def open(cls, path: Path, columns: Columns) -> Table | None:
        """None if no column holds audio or paths."""
        with open_parquet(path) as file:
            schema = file.schema_arrow
        if len(set(schema.names)) < len(schema):
            raise LilacError(f"{path}: has two columns of one name; rename one")
        texts = [field.name for field in schema if _is_text(field.type)]
        audio = _audio_column(path, schema, columns) or columns.roles(texts).get("path")
        if audio is None:
            return None
        name = "path" if "path" in texts and audio not in texts else None
        fields = [_plain(field) for field in schema if field.name not in {audio, name}]
        return cls(path, audio, name, audio in texts, pa.schema(fields, schema.metadata))

    def may_point_outside(self) -> bool:
        """Whether a row may hold only a path, as far as the footer tells."""
        with open_parquet(self.path) as file:
            facts, kind = file.metadata, file.schema_arrow.field(self.audio).type
        if not (pa.types.is_struct(kind) and kind.get_field_index("path") >= 0):
            return self.lists_paths
        leaves = [facts.schema.column(at).path for at in range(facts.num_columns)]
        inside = [
            at for at, leaf in enumerate(leaves) if leaf.startswith((f"{self.audio}.bytes", f"{self.audio}.array"))
        ]
        counts = [facts.row_group(n).column(at).statistics for n in range(facts.num_row_groups) for at in inside]
        return not inside or any(each is None or each.null_count != 0 for each in counts)

    def columns(self, first: int, count: int) -> pa.Table:
        """The kept columns of so many rows."""
        batches = []
        for batch in read_from(self.path, self.kept.names, first, 1024):
            batches.append(batch[:count])
            if not (count := count - len(batches[-1])):
                break
        return pa.Table.from_batches(batches)


def open_parquet(path: Path) -> pq.ParquetFile:
    """Read a page at a time: a row group may hold gigabytes."""
    return pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)


def read_from(path: Path, columns: list[str], first: int = 0, size: int = _BATCH_ROWS) -> Iterator[pa.RecordBatch]:
    """The rows from `first` on."""
    with open_parquet(path) as file:
        for group in range(file.num_row_groups):
            rows = file.metadata.row_group(group).num_rows
            if first >= rows:
                first -= rows
                continue
            for batch in file.iter_batches(size, [group], columns, use_threads=False):
                if first < len(batch):
                    yield batch[first:]
                first = max(first - len(batch), 0)


def features(schema: pa.Schema) -> dict[str, Any]:
    """What Hugging Face notes about the columns, such as the names of a ClassLabel."""
    try:
        noted = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {name: noted[name] for name in schema.names if name in noted}
    except (KeyError, TypeError, ValueError):
        return {}


def _audio_column(path: Path, schema: pa.Schema, columns: Columns) -> str | None:
    found = [field.name for field in schema if _may_hold_audio(field.type)]
    if named := columns.roles(found).get("path"):
        return named
    others = {name for name, feature in features(schema).items() if '"_type": "Audio"' not in json.dumps(feature)}
    found = [] if columns.named("path") else [name for name in found if name not in others]
    if any(not pa.types.is_struct(schema.field(name).type) for name in found) and columns.roles(schema.names).get(
        "path"
    ):
        # Beside a column of paths, bytes may be anything. The first value tells.
        found = [name for name in found if _begins_as_audio(path, name)]
    if len(found) > 1:
        raise LilacError(f"{path}: audio may be in {' or '.join(found)}; choose with --audio-column")
    return found[0] if found else None


def _begins_as_audio(path: Path, column: str) -> bool:
    values = (value for batch in read_from(path, [column]) for value in batch[0].to_pylist())
    first = next(filter(None, values), b"")
    return isinstance(first, dict) or kind_of(first) in AUDIO_KINDS


def _may_hold_audio(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        names = {field.name for field in kind}
        return "bytes" in names or names == {"path"} or {"array", "sampling_rate"} <= names
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view())


def _is_text(kind: pa.DataType) -> bool:
    return (kind.value_type if pa.types.is_dictionary(kind) else kind) in (
        pa.string(),
        pa.large_string(),
        pa.string_view(),
    )


def _plain(field: pa.Field) -> pa.Field:
    """Another file may lack the column, so it takes nulls."""
    return pa.field(field.name, field.type)
