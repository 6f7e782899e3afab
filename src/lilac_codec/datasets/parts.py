"""Making the shard of one part. This is all that a worker does."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from lilac_codec.corpus.columns import Columns
from lilac_codec.corpus.pool import cause
from lilac_codec.corpus.summary import Summary
from lilac_codec.datasets.coding import Coder
from lilac_codec.datasets.columns import Kind, arrow_type, conform, text
from lilac_codec.datasets.fetching import Audio, Fetcher
from lilac_codec.datasets.folder import Folder
from lilac_codec.datasets.rows import Part, Row
from lilac_codec.datasets.shards import Clip, Identity, clips_of, read_shard, shard_bytes, token_array
from lilac_codec.datasets.tables import Table
from lilac_codec.errors import FormatError, OutputError
from lilac_codec.files.atomic import atomic_file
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
    columns: Columns
    force: bool

    def refusal(self, fault: str) -> OutputError:
        remedy = "name another folder, or pass --force to make this one match the input"
        return OutputError(f"{self.folder.path}: {fault}; {remedy}")


@dataclass(frozen=True)
class Task:
    number: int
    part: Part
    digest: bytes  # of all that its shard depends on
    target: Path
    earlier: list[Path]  # shards that hold some of its tokens already

    @property
    def seal(self) -> str:
        """While it stays the same, a whole shard needs no second look."""
        return (self.digest + self.part.signature).hex()


class Worker:
    """Codes parts one after another, and the rows of each in `jobs` threads. `advance` is told of each row."""

    def __init__(self, job: Job, codec: Codec, jobs: int = 1, advance: Callable[[], object] = bool) -> None:
        self._job, self._coder, self._advance = job, Coder(codec, job.options, jobs), advance
        self._fetcher = Fetcher(job.columns)

    def __call__(self, task: Task) -> Summary:
        rows, summary = task.part.rows(), Summary()
        known = _stored_clips(task.earlier, {row.key for row in rows})
        clips, failures = dict[int, tuple[Clip, bytes]](), dict[int, str]()  # by the row's id

        def new_audio() -> Iterator[Audio]:
            for row in sorted(rows, key=lambda row: (row.file, row.at)):
                try:
                    audio = self._fetcher.fetch(task.part.source, row)
                except Exception as error:
                    failures[id(row)] = cause(row.file or row.path, error)
                    self._advance()
                    continue
                if clip := known.get(row.key, {}).get(audio.digest):
                    clips[id(row)], summary.already_done = (clip, audio.digest), summary.already_done + 1
                    self._advance()
                elif any(known.get(row.key, ())) and not self._job.force:
                    raise self._job.refusal(f"holds a row whose audio has changed, {row.path}")
                else:
                    yield audio

        with closing(self._coder.code(new_audio())) as results:
            for audio, coded in results:
                if isinstance(coded, BaseException):
                    failures[id(audio.row)] = cause(audio.name, coded)
                else:
                    clips[id(audio.row)] = (coded.values, coded.samples), audio.digest
                    unchecked = known.get(audio.row.key, {}).get(b"")  # from a shard that has no digests of its audio
                    if unchecked and np.array_equal(unchecked[0], coded.values):
                        summary.already_done += 1
                    else:
                        summary.code(audio.row.path, coded.samples / SAMPLE_RATE, coded.warnings)
                self._advance()
        good, data = [row for row in rows if id(row) in clips], None
        try:
            if good:
                tokens, digests = zip(*(clips[id(row)] for row in good), strict=True)
                table = self._table(task.part, good, list(tokens))
                data = shard_bytes(table, task.digest, [row.key for row in good], list(digests))
        except (OSError, pa.ArrowException) as error:
            fault = f"{task.part.source.path}: its columns cannot be read or stored ({error}); copy it again"
            failures, summary = dict.fromkeys(clips, fault) | failures, Summary()
        failed = [(row, failures[id(row)]) for row in rows if id(row) in failures]
        for row, fault in failed:
            summary.fail(row.path, fault)
        self._store(
            task, data, failed, would_lose=task.target in task.earlier and any(row.key in known for row, _ in failed)
        )
        return summary

    def close(self) -> None:
        self._fetcher.close()

    def _store(self, task: Task, data: bytes | None, failed: list[tuple[Row, str]], *, would_lose: bool) -> None:
        folder = self._job.folder
        if failed:  # the list comes first: a shard must never lack a row without a word
            folder.note_failures(task.number, task.part.source, failed)
        if data and not would_lose and not (task.target.exists() and task.target.read_bytes() == data):
            with atomic_file(task.target) as file:
                file.write(data)
        if not failed:
            folder.seal(task.number, task.seal)

    def _table(self, part: Part, rows: list[Row], clips: list[Clip]) -> pa.Table:
        job = self._job
        columns = {
            "path": [text(row.path) for row in rows],
            "tokens": token_array(clips, job.schema.field("tokens").type),
            "samples": [samples for _, samples in clips],
            "source_file": [text(row.source or part.source.name) for row in rows],
        }
        if part.source.kind != "Parquet":
            for name, kind in job.kinds.items():
                columns[job.names[text(name)]] = pa.array(
                    [conform(row.columns.get(name), kind) for row in rows], arrow_type(kind)
                )
        elif (table := Table.open(part.source.path, job.columns)) and table.kept.names:
            kept = table.columns(rows[0].at, rows[-1].at + 1 - rows[0].at)
            kept = pa.concat_tables([kept.slice(row.at - rows[0].at, 1) for row in rows]).combine_chunks()
            columns.update({job.names[name]: kept[name] for name in kept.column_names})
        return pa.table(
            [columns.get(each.name, pa.nulls(len(rows), each.type)) for each in job.schema], schema=job.schema
        )


def _stored_clips(paths: list[Path], wanted: set[bytes]) -> dict[bytes, dict[bytes, Clip]]:
    """By key and by the audio's digest. A shard that is gone or damaged only means that its rows are coded again."""
    found = defaultdict[bytes, dict[bytes, Clip]](dict)
    for path in paths:
        with suppress(OSError, pa.ArrowException, FormatError):
            if shard := read_shard(path):
                for key, audio, (tokens, samples) in zip(
                    shard.keys, shard.audio or repeat(b""), clips_of(shard), strict=False
                ):
                    if key in wanted:
                        found[key][audio] = tokens.copy(), samples
    return found
