"""Making the shard of one part. This is all that a worker does."""

from __future__ import annotations

import io
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from lilac_codec.bitstream.tokens import read_token_file
from lilac_codec.coding.encoding import encode_file
from lilac_codec.datasets.columns import Kind, arrow_type, conform, text
from lilac_codec.datasets.fetching import Fetcher
from lilac_codec.datasets.folder import Folder
from lilac_codec.datasets.rows import Part, Row
from lilac_codec.datasets.shards import Clip, Identity, clips_of, read_shard, token_array, write_shard
from lilac_codec.datasets.tables import Table
from lilac_codec.errors import FormatError, LilacError
from lilac_codec.layout import SAMPLE_RATE

if TYPE_CHECKING:
    from lilac_codec.codec import Codec


@dataclass(frozen=True)
class Job:
    """What all parts of a run share."""

    folder: Folder
    identity: Identity
    schema: pa.Schema
    names: dict[str, str]  # of the input's columns, in the shards
    kinds: dict[str, Kind]
    options: dict[str, Any]  # of `encode_file`
    column: str | None


@dataclass(frozen=True)
class Task:
    number: int
    part: Part
    digest: bytes  # of all that its shard depends on
    earlier: list[Path]  # shards that hold some of its tokens already


@dataclass
class Outcome:
    """What became of a part's rows."""

    coded: int = 0
    reused: int = 0
    seconds: float = 0.0  # of the audio that was coded
    warnings: list[tuple[str, str]] = field(default_factory=list)  # a path, and the message
    errors: list[tuple[str, str]] = field(default_factory=list)


class _Stopped(Exception):
    """Unwinds a thread whose row is no longer wanted."""


class _Pipe(io.BytesIO):
    """For what can seek, `encode_file` would go through a temporary file."""

    def seekable(self) -> bool:
        return False


class Worker:
    """Codes parts one after another, and the rows of each in `jobs` threads."""

    def __init__(self, job: Job, codec: Codec, jobs: int = 1, advance: Callable[[], object] = bool) -> None:
        self._job, self._codec, self._jobs, self._advance = job, codec, jobs, advance
        self._fetcher = Fetcher(job.options, job.column)

    def __call__(self, task: Task) -> Outcome:
        rows, outcome, failures = task.part.rows(), Outcome(), {}
        keys = [row.key for row in rows]
        known = _stored_clips(task.earlier, set(keys))
        clips = {index: known[key] for index, key in enumerate(keys) if key in known and not rows[index].fault}
        outcome.reused = len(clips)
        pending = sorted(set(range(len(rows))) - clips.keys(), key=lambda n: (rows[n].file, rows[n].start, rows[n].at))
        for index, future in self._coded(task.part, rows, pending):
            row, error = rows[index], future.exception()
            if isinstance(error, LilacError):
                failures[index] = str(error)
            elif error:  # hours of work must not end on one file that surprises a library
                failures[index] = f"{row.file or row.path}: cannot be coded ({type(error).__name__}: {error})"
            else:
                clips[index], warnings = future.result()
                outcome.coded += 1
                outcome.seconds += clips[index][1] / SAMPLE_RATE
                outcome.warnings += [(row.path, message) for message in warnings]
            self._advance()
        good, table = sorted(clips), None
        try:
            table = self._table(task.part, [rows[n] for n in good], [clips[n] for n in good]) if good else None
        except (OSError, pa.ArrowException) as error:
            cause = f"{task.part.source.path}: its columns cannot be read or stored ({error}); copy it again"
            failures, outcome = {**dict.fromkeys(good, cause), **failures}, Outcome()
        failed = [(rows[index], cause) for index, cause in sorted(failures.items())]
        outcome.errors = [(row.path, cause) for row, cause in failed]
        # The list comes first: a shard must never lack a row without a word.
        if failed:
            self._job.folder.note_failures(task.number, task.part.source, failed)
        if table:
            write_shard(self._job.folder.shard(task.number), table, task.digest, [keys[index] for index in good])
        if not failed:
            self._job.folder.forget_failures(task.number)
        return outcome

    def close(self) -> None:
        self._fetcher.close()

    def _coded(self, part: Part, rows: list[Row], pending: list[int]) -> Iterator[tuple[int, Future]]:
        """Finished, in order, with only a few rows' audio in memory."""
        stop, queue = threading.Event(), deque[tuple[int, Future]]()

        def check_stop(done: float, total: float | None) -> None:
            if stop.is_set():
                raise _Stopped

        with ThreadPoolExecutor(self._jobs) as pool:
            try:
                for index in pending:
                    try:
                        future = pool.submit(self._code, *self._fetcher.fetch(part.source, rows[index]), check_stop)
                    except Exception as error:
                        (future := Future()).set_exception(error)
                    queue.append((index, future))
                    while len(queue) > 2 * self._jobs * (index != pending[-1]):
                        queue[0][1].exception()  # waits here, so that Ctrl-C stops the threads
                        yield queue.popleft()
            finally:
                stop.set()

    def _code(self, audio: Any, options: dict[str, Any], progress: Any) -> tuple[Clip, list[str]]:
        warnings: list[str] = []
        encode_file(self._codec, audio, coded := _Pipe(), warn=warnings.append, progress=progress, **options)
        file = read_token_file(io.BytesIO(coded.getvalue()), limits=False)
        return (file.tokens, file.samples or 0), warnings

    def _table(self, part: Part, rows: list[Row], clips: list[Clip]) -> pa.Table:
        job = self._job
        columns = {
            "path": [text(row.path) for row in rows],
            "tokens": token_array(clips, job.schema.field("tokens").type),
            "samples": [samples for _, samples in clips],
        }
        if part.source.kind != "Parquet":
            for name, kind in job.kinds.items():
                columns[job.names[text(name)]] = pa.array(
                    [conform(row.columns.get(name), kind) for row in rows], arrow_type(kind)
                )
        elif (table := Table.open(part.source.path, job.column)) and table.kept.names:
            kept = table.columns(rows[0].at, rows[-1].at + 1 - rows[0].at)
            kept = pa.concat_tables([kept.slice(row.at - rows[0].at, 1) for row in rows]).combine_chunks()
            columns.update({job.names[name]: kept[name] for name in kept.column_names})
        return pa.table(
            [columns.get(each.name, pa.nulls(len(rows), each.type)) for each in job.schema], schema=job.schema
        )


def _stored_clips(paths: list[Path], wanted: set[bytes]) -> dict[bytes, Clip]:
    """A shard that is gone or damaged only means that its rows are coded again."""
    found = {}
    for path in paths:
        with suppress(OSError, pa.ArrowException, FormatError):
            if shard := read_shard(path):
                pairs = zip(shard.keys, clips_of(shard), strict=False)
                found.update({key: (tokens.copy(), samples) for key, (tokens, samples) in pairs if key in wanted})
    return found
