"""A whole run: survey the corpus, see what is done, and have the rest coded."""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import pyarrow as pa

from lilac_codec.bitstream.header import Header
from lilac_codec.console import progress_log, say, warn
from lilac_codec.datasets.columns import Kind, arrow_type, merge, stored_names, text
from lilac_codec.datasets.folder import Folder, Visit
from lilac_codec.datasets.parts import Job, Outcome, Task, Worker
from lilac_codec.datasets.resuming import reconcile
from lilac_codec.datasets.rows import Source, digest
from lilac_codec.datasets.shards import Identity, shard_schema
from lilac_codec.datasets.survey import Survey, Surveyor
from lilac_codec.datasets.tables import features
from lilac_codec.datasets.tally import Tally
from lilac_codec.errors import LilacError, OutputError
from lilac_codec.files.atomic import cannot_write, destination, remove_leftovers
from lilac_codec.files.corpus import Shard as Share

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

_CHECKS = {"strict", "limits"}  # options that refuse rows, and change no token


class Workers(Protocol):
    """Where the work is done."""

    def survey(self, surveyor: Surveyor, archives: list[tuple[int, Source]]) -> Iterator[Survey]:
        """In any order."""

    def code(self, job: Job, tasks: list[Task], advance: Callable[[int], None]) -> Iterator[Outcome]:
        """In any order. `advance` is told of each number of rows that is dealt with."""


@dataclass(frozen=True)
class Threads:
    """This process. `share_cores` is entered with the number of rows, and gives that of threads."""

    codec: Codec
    share_cores: Callable[[int], AbstractContextManager[int]]

    def survey(self, surveyor: Surveyor, archives: list[tuple[int, Source]]) -> Iterator[Survey]:
        return map(surveyor, archives)

    def code(self, job: Job, tasks: list[Task], advance: Callable[[int], None]) -> Iterator[Outcome]:
        with (
            self.share_cores(sum(task.part.count for task in tasks)) as jobs,
            closing(Worker(job, self.codec, jobs, lambda: advance(1))) as worker,
        ):
            for outcome in map(worker, tasks):
                advance(outcome.reused)
                yield outcome


@dataclass
class Report:
    """What became of a run's rows."""

    coded: int = 0
    done_before: int = 0
    warned: int = 0
    seconds: float = 0.0  # of the audio that was coded
    elapsed: float = 0.0
    passed_over: Tally = field(default_factory=Tally)
    warnings: Tally = field(default_factory=Tally)
    errors: Tally = field(default_factory=Tally)

    def add(self, outcome: Outcome) -> None:
        self.coded += outcome.coded
        self.done_before += outcome.reused
        self.seconds += outcome.seconds
        self.warned += len({path for path, _ in outcome.warnings})
        for word, tally, pairs in (
            ("warning", self.warnings, outcome.warnings),
            ("error", self.errors, outcome.errors),
        ):
            for path, message in pairs:
                tally.add({"file": path, "message": message})
                say(f"{word}: {message}")


def encode_dataset(
    codec: Codec,
    root: Source,
    out: Path,
    workers: Workers,
    options: dict[str, Any],
    *,
    rows_per_shard: int,
    column: str | None,
    share: Share,
    force: bool,
    quiet: bool,
) -> Report:
    """Make the folder `out` hold a row for each of the corpus. `options` are those of `encode_file`."""
    started, report, folder = time.perf_counter(), Report(), Folder(destination(out))
    if folder.path == destination(root.path):
        raise OutputError(f"{out}: is the input itself; name another folder, which may lie inside it")
    changing = {name: getattr(value, "value", value) for name, value in options.items() if name not in _CHECKS}
    chosen = {name: value for name, value in changing.items() if value or (name in {"channel", "track"} and value == 0)}
    identity = Identity(Header(codec.layout, codec.analysis_id, codec.whole), chosen)
    try:
        with Visit(folder) as visit:
            surveyor = Surveyor(folder.path, visit.scratch, rows_per_shard, column, bool(options.get("raw")), quiet)
            surveys = _survey(surveyor, root, workers, report)
            job = _job(folder, identity, surveys, options, column)
            shape = [f"{each.name} {each.type}" for each in job.schema], repr(job.schema.metadata)
            parts = [part for survey in surveys for part in survey.parts]
            tasks = [Task(number, part, digest(part.digest.hex(), shape), []) for number, part in enumerate(parts)]
            plan = digest([task.digest.hex() for task in tasks])
            with visit.claim(plan, share):
                remaining = {task.number: task for task in reconcile(job, tasks, warn, force=force)}
                folder.note_plan(digest=plan.hex(), rows=sum(part.count for part in parts), parts=len(parts))
            pending = []
            for task in share.share(tasks):
                if task.number in remaining:
                    pending.append(remaining[task.number])
                else:
                    report.done_before += task.part.count
                    folder.forget_failures(task.number)
            remove_leftovers(folder.shard(task.number) for task in share.share(tasks))
            with progress_log("encoding", sum(task.part.count for task in pending), "rows", hidden=quiet) as advance:
                for outcome in workers.code(job, pending, advance) if pending else ():
                    report.add(outcome)
            if all(folder.has_tried(task.number) for task in tasks):
                shutil.rmtree(folder.retired, ignore_errors=True)
    except OSError as error:
        raise cannot_write(out, error) from error
    report.elapsed = time.perf_counter() - started
    return report


def _survey(surveyor: Surveyor, root: Source, workers: Workers, report: Report) -> list[Survey]:
    first = surveyor((0, root))
    archives = list(enumerate(first.archives, 1))
    surveys = [first]
    with progress_log("surveying", len(archives), "archives", hidden=surveyor.quiet or len(archives) < 2) as advance:
        for survey in workers.survey(surveyor, archives) if len(archives) > 1 else map(surveyor, archives):
            surveys.append(survey)
            advance(1)
    surveys.sort(key=lambda survey: survey.number)
    for survey in surveys:
        report.passed_over.extend(survey.passed_over)
    if not any(survey.parts for survey in surveys):
        others = f", only such as {report.passed_over.first[0]}" if report.passed_over.count else ""
        raise LilacError(
            f"{root.path}: holds no recordings{others}; name a folder, manifest, tar or Parquet file of them"
        )
    return surveys


def _job(folder: Folder, identity: Identity, surveys: list[Survey], options: dict[str, Any], column: str | None) -> Job:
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
    return Job(folder, identity, stored_schema, names, kinds, options, column)
