"""Each row's audio, from wherever it lies."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from lilac_codec.audio.listing import is_raw
from lilac_codec.corpus.columns import Columns
from lilac_codec.corpus.digests import content_digest, digest
from lilac_codec.datasets.rows import Row, Source
from lilac_codec.datasets.tables import Table, read_from
from lilac_codec.datasets.tars import DAMAGE, open_tar
from lilac_codec.errors import AudioError
from lilac_codec.files.endpoints import Endpoint


@dataclass(frozen=True)
class Audio:
    """A row, ready to be read."""

    row: Row
    name: str
    content: bytes | Path
    digest: bytes  # of all of the content
    options: dict[str, Any] = field(default_factory=dict)  # of `open_audio`, in place of the run's

    def open(self) -> Endpoint:
        if isinstance(self.content, Path):
            return self.content
        file = io.BytesIO(self.content)
        file.name = self.name
        return file


class Fetcher:
    """Keeps the last archive open, since only reading on in one is cheap. For one thread."""

    def __init__(self, columns: Columns) -> None:
        self._columns, self._stack = columns, ExitStack()
        self._opened: Path | None = None
        self._next_row = 0
        self._file_digest = lru_cache(1)(content_digest)  # excerpts of one recording come together

    def fetch(self, source: Source, row: Row) -> Audio:
        if row.fault:
            raise AudioError(row.fault)
        name = row.file or f"{source.path}/{row.path}"
        options: dict[str, Any] = {} if is_raw(PurePosixPath(row.path)) else dict.fromkeys(("raw", "rate", "channels"))
        try:
            if row.file:
                return Audio(row, name, Path(row.file), self._file_digest(Path(row.file)), options)
            data, rate = (
                (self._member(source.path, row), 0) if source.kind == "tar" else self._cell(source.path, row, name)
            )
        except (*DAMAGE, pa.ArrowException, StopIteration) as error:
            self.close()
            raise AudioError(f"{name}: cannot be read ({error}); copy it again") from error
        options = {"raw": "f32le", "rate": rate, "channels": 1} if rate else options
        return Audio(row, name, data, digest(content_digest(data).hex(), rate), options)

    def close(self) -> None:
        self._stack.close()
        self._opened = None

    def _member(self, path: Path, row: Row) -> bytes:
        if self._opened != path:
            self.close()
            self._tar: IO[bytes] = self._stack.enter_context(open_tar(path))
            self._opened = path
        self._tar.seek(row.at)
        if len(data := self._tar.read(row.size)) < row.size:
            raise EOFError("it is cut short")
        return data

    def _cell(self, path: Path, row: Row, name: str) -> tuple[bytes, int]:
        """A file's bytes and 0, or float samples and their rate."""
        if (self._opened, self._next_row) != (path, row.at):
            self.close()
            table = Table.open(path, self._columns)
            assert table
            batches = read_from(path, [table.audio], row.at)
            self._cells: Iterator[pa.Scalar] = (cell for batch in batches for cell in batch[0])
            self._stack.callback(batches.close)  # type: ignore[attr-defined]
            self._opened = path
        cell, self._next_row = next(self._cells), row.at + 1
        valid = {key: value for key, value in cell.items() if value.is_valid} if _is_struct(cell) else {}
        if (content := valid.get("bytes", cell)).is_valid and not _is_struct(content):
            return content.as_py(), 0
        if {"array", "sampling_rate"} <= valid.keys():
            samples = valid["array"].values
            if not pa.types.is_floating(samples.type):
                raise AudioError(f"{name}: its array holds {samples.type}; store mono floats, or the file's bytes")
            return samples.to_numpy(False).astype("<f4").tobytes(), valid["sampling_rate"].as_py()
        raise AudioError(f"{name}: holds no audio; fill the row, or take it out")


def _is_struct(cell: pa.Scalar) -> bool:
    return cell.is_valid and pa.types.is_struct(cell.type)
