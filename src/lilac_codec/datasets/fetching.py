"""Each row's audio, from wherever it lies, as `encode_file` takes it."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import pyarrow as pa

from lilac_codec.audio.listing import is_raw
from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.datasets.excerpts import Excerpts
from lilac_codec.datasets.rows import Row, Source
from lilac_codec.datasets.tables import Table, read_from
from lilac_codec.datasets.tars import DAMAGE, open_tar
from lilac_codec.errors import AudioError
from lilac_codec.files.endpoints import Endpoint
from lilac_codec.files.manifest import locate

Audio = tuple[Endpoint, dict[str, Any]]  # and the options to read it with


class Fetcher:
    """Keeps the last archive or recording open, since only reading on in one is cheap. For one thread."""

    def __init__(self, options: dict[str, Any], column: str | None) -> None:
        self._options, self._column = options, column
        self._stack = ExitStack()
        self._opened: Path | None = None
        self._excerpts: Excerpts | None = None
        self._next_row, self._last_start = 0, 0.0

    def fetch(self, source: Source, row: Row) -> Audio:
        if row.fault:
            raise AudioError(row.fault)
        options = {**self._options, **self._span(row)}
        if not is_raw(PurePosixPath(row.path)):
            options.update(raw=None, rate=None, channels=None)
        if row.file:
            return self._excerpt(row.file, options) or (row.file, options)
        name = f"{source.path}/{row.path}"
        try:
            if source.kind == "tar":
                return _named(self._member(source.path, row), name), options
            return self._cell(source.path, row, name, options)
        except (*DAMAGE, pa.ArrowException, StopIteration) as error:
            self.close()
            raise AudioError(f"{name}: cannot be read ({error}); copy {source.name} again") from error

    def close(self) -> None:
        self._stack.close()
        self._opened = self._excerpts = None

    def _span(self, row: Row) -> dict[str, Any]:
        """--start and --duration count within the row's own excerpt."""
        start, duration = self._options.get("start", 0.0), self._options.get("duration")
        if row.duration is not None:
            if start >= row.duration:
                raise AudioError(f"{row.path}: lasts {row.duration:g} s, so nothing follows --start {start:g}")
            duration = row.duration - start if duration is None else min(duration, row.duration - start)
        return {"start": row.start + start, "duration": duration}

    def _excerpt(self, file: str, options: dict[str, Any]) -> Audio | None:
        if not options["start"] or options["raw"]:
            return None
        if not (self._excerpts and self._excerpts.file == file and options["start"] >= self._last_start):
            self.close()
            self._excerpts = Excerpts(file, ReadOptions(limits=options.get("limits", True)))
            self._stack.callback(self._excerpts.close)
        self._last_start = options["start"]
        sound = self._excerpts.cut(options["start"], options["duration"])
        return sound and _samples(sound.samples, sound.rate, file, {**options, "start": 0.0, "duration": None})

    def _member(self, path: Path, row: Row) -> bytes:
        if self._opened != path:
            self.close()
            self._tar: IO[bytes] = self._stack.enter_context(open_tar(path))
            self._opened = path
        self._tar.seek(row.at)
        if len(data := self._tar.read(row.size)) < row.size:
            raise EOFError("it is cut short")
        return data

    def _cell(self, path: Path, row: Row, name: str, options: dict[str, Any]) -> Audio:
        if (self._opened, self._next_row) != (path, row.at):
            self.close()
            table = Table.open(path, self._column)
            assert table
            batches = read_from(path, [table.audio], row.at)
            self._cells: Iterator[pa.Scalar] = (cell for batch in batches for cell in batch[0])
            self._stack.callback(batches.close)  # type: ignore[attr-defined]
            self._opened = path
        cell, self._next_row = next(self._cells), row.at + 1
        valid = {key: value for key, value in cell.items() if value.is_valid} if _is_struct(cell) else {}
        if (content := valid.get("bytes", cell)).is_valid and not _is_struct(content):
            return _named(content.as_py(), name), options
        if {"array", "sampling_rate"} <= valid.keys():
            samples = valid["array"].values
            if not pa.types.is_floating(samples.type):
                raise AudioError(f"{name}: its array holds {samples.type}; store mono floats, or the file's bytes")
            return _samples(samples.to_numpy(False)[:, None], valid["sampling_rate"].as_py(), name, options)
        if "path" in valid:
            return locate(valid["path"].as_py(), path.parent), options
        raise AudioError(f"{name}: holds no audio; fill the row, or take it out")


def _is_struct(cell: pa.Scalar) -> bool:
    return cell.is_valid and pa.types.is_struct(cell.type)


def _named(data: bytes, name: str) -> io.BytesIO:
    file = io.BytesIO(data)
    file.name = name
    return file


def _samples(samples: np.ndarray, rate: int, name: str, options: dict[str, Any]) -> Audio:
    raw = {"raw": "f32le", "rate": rate, "channels": samples.shape[1]}
    return _named(samples.astype("<f4").tobytes(), name), {**options, **raw}
