"""A whole run: survey the corpus, see what is done, and have the rest coded."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import pyarrow as pa

from lilac_codec.bitstream.header import Header
from lilac_codec.console import progress_log, warn
from lilac_codec.corpus.columns import Columns
from lilac_codec.corpus.digests import digest, telling_options
from lilac_codec.corpus.mirror import Shard as Share
from lilac_codec.corpus.pool import share_cores
from lilac_codec.corpus.summary import LISTED_ROWS, Summary
from lilac_codec.datasets.columns import Kind, arrow_type, merge, stored_names, text
from lilac_codec.datasets.folder import Folder, Visit
from lilac_codec.datasets.parts import Job, Task, Worker
from lilac_codec.datasets.resuming import publish, reconcile
from lilac_codec.datasets.rows import Source
from lilac_codec.datasets.shards import Identity, shard_schema
from lilac_codec.datasets.survey import Survey, Surveyor
from lilac_codec.datasets.tables import features
from lilac_codec.errors import LilacError, OutputError
from lilac_codec.files.atomic import cannot_write, destination, remove_leftovers

if TYPE_CHECKING:
    from lilac_codec.codec import Codec


class Workers(Protocol):
    """Where the work is done."""

    def survey(self, surveyor: Surveyor, archives: list[tuple[int, Source]]) -> Iterator[Survey]:
        """In any order."""

    def code(self, job: Job, tasks: list[Task], advance: Callable[[int], None]) -> Iterator[Summary]:
        """In any order. `advance` is told of each number of rows that is dealt with."""


@dataclass(frozen=True)
class Threads:
    """This process."""

    codec: Codec
    jobs: int | None

    def survey(self, surveyor: Surveyor, archives: list[tuple[int, Source]]) -> Iterator[Survey]:
        return map(surveyor, archives)

    def code(self, job: Job, tasks: list[Task], advance: Callable[[int], None]) -> Iterator[Summary]:
        with (
            share_cores(self.codec, self.jobs, sum(task.part.count for task in tasks)) as jobs,
            closing(Worker(job, self.codec, jobs, lambda: advance(1))) as worker,
        ):
            yield from map(worker, tasks)


def encode_dataset(
    codec: Codec,
    root: Source,
    out: Path,
    workers: Workers,
    options: dict[str, Any],
    *,
    rows_per_shard: int,
    columns: Columns,
    share: Share,
    force: bool,
    quiet: bool,
) -> Summary:
    """Make the folder `out` hold a row for each of the corpus. `options` are those of `encode_file`."""
    started, summary, folder = time.perf_counter(), Summary(LISTED_ROWS), Folder(destination(out))
    if folder.path == destination(root.path):
        raise OutputError(f"{out}: is the input itself; name another folder, which may lie inside it")
    identity = Identity(Header(codec.layout, codec.analysis_id, codec.whole), telling_options(options))
    try:
        with Visit(folder) as visit:
            surveyor = Surveyor(folder.path, visit.scratch, rows_per_shard, columns, bool(options["raw"]), quiet)
            surveys = _survey(surveyor, root, workers, summary)
            job = Job(folder, identity, *_schema(identity, surveys), options, columns, force)
            shape = [f"{each.name} {each.type}" for each in job.schema], repr(job.schema.metadata)
            parts = [part for survey in surveys for part in survey.parts]
            tasks = [
                Task(n, part, digest(part.digest.hex(), shape), folder.shard(n), []) for n, part in enumerate(parts)
            ]
            plan, ours = digest([task.digest.hex() for task in tasks]), {task.number for task in share.share(tasks)}
            with visit.claim(plan, share):
                pending = [task for task in reconcile(job, tasks) if task.number in ours]
                folder.note_plan(digest=plan.hex(), rows=sum(part.count for part in parts), parts=len(parts))
            rows = sum(task.part.count for task in pending)
            summary.already_done = sum(parts[number].count for number in ours) - rows
            remove_leftovers(place.shard(number) for number in ours for place in (folder, folder.staging))
            with progress_log("encoding", rows, "rows", hidden=quiet) as advance:
                for piece in workers.code(job, pending, advance) if pending else ():
                    summary.add(piece)
            with visit.gate():
                if reason := publish(job, tasks):
                    warn(f"{out}: {reason}")
    except OSError as error:
        raise cannot_write(out, error) from error
    summary.elapsed = time.perf_counter() - started
    return summary


def _survey(surveyor: Surveyor, root: Source, workers: Workers, summary: Summary) -> list[Survey]:
    first = surveyor((0, root))
    archives = list(enumerate(first.archives, 1))
    surveys = [first]
    with progress_log("surveying", len(archives), "archives", hidden=surveyor.quiet or len(archives) < 2) as advance:
        for survey in workers.survey(surveyor, archives) if len(archives) > 1 else map(surveyor, archives):
            surveys.append(survey)
            advance(1)
    surveys.sort(key=lambda survey: survey.number)
    for survey in surveys:
        summary.add(survey.summary)
    if not any(survey.parts for survey in surveys):
        others = f", only {summary.what_was_passed_over()}" if summary.passed_over else ""
        raise LilacError(
            f"{root.path}: holds no recordings{others}; name a folder, manifest, tar or Parquet file of them"
        )
    return surveys


def _schema(identity: Identity, surveys: list[Survey]) -> tuple[pa.Schema, dict[str, str], dict[str, Kind]]:
    """Every shard has every column, since `datasets` takes the first shard's for all."""
    kinds: Kind = {}
    for survey in surveys:
        if not isinstance(kinds := merge(kinds, survey.kinds), dict):
            raise LilacError(f"{survey.parts[0].source.path}: brings too many columns; code it to a folder of its own")
    schema = pa.schema([(text(name), arrow_type(kind)) for name, kind in kinds.items()])
    noted: dict[str, Any] = {}
    for survey in surveys:
        if survey.schema is not None and survey.parts:
            noted = {**features(survey.schema), **noted}
            try:
                schema = pa.unify_schemas([schema, survey.schema], promote_options="permissive")
            except pa.ArrowException as error:
                fault = f"its columns do not fit those before it ({error})"
                raise LilacError(f"{survey.parts[0].source.path}: {fault}; code it to a folder of its own") from error
    names = stored_names(schema.names)
    for name, stored in names.items():
        if name != stored:
            warn(f"the input's column {name!r} is kept as {stored!r}, since the dataset has its own")
    fields = [each.with_name(names[each.name]) for each in schema]
    stored_schema = shard_schema(identity, fields, {names[name]: feature for name, feature in noted.items()})
    return stored_schema, names, kinds
