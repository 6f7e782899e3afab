"""What a folder holds already, set against the input, and how new shards take the place of old ones."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from lilac_codec.console import warn
from lilac_codec.corpus.metadata import scratch_database
from lilac_codec.datasets.columns import text
from lilac_codec.datasets.parts import Job, Task
from lilac_codec.datasets.shards import Shard, read_shard
from lilac_codec.errors import OutputError


def reconcile(job: Job, tasks: list[Task]) -> list[Task]:
    """The tasks that remain, each with its target and the shards that hold its tokens.

    While any shard in sight does not fit the input, it stays, and the new ones wait in the staging folder.
    """
    folder, staging = job.folder, job.folder.staging
    fitting, done, stale, reusable, damaged = {}, set(), [], [], []
    for path in [*folder.shards(), *staging.shards()]:
        if not (shard := _open(job, path)):
            damaged.append(path)
        elif task := _task_of(job, shard, tasks):
            fitting[task.number] = path
            if shard.rows == task.part.count and folder.is_sealed(task.number, task.seal):
                done.add(task.number)
        else:
            stale.append(path)
            reusable += [path] * (shard.identity == job.identity)
    place = staging if stale or staging.shards() else folder
    remaining = {
        task.number: replace(task, target=fitting.get(task.number) or place.shard(task.number), earlier=[])
        for task in tasks
        if task.number not in done
    }
    # Staged shards of an earlier input make way, but still spare the coding of their rows.
    spares = {path: staging.path / f"{os.urandom(6).hex()}.parquet" for path in stale if path.parent == staging.path}
    for number in remaining.keys() & fitting.keys():
        remaining[number].earlier.append(fitting[number])
    if reusable:
        _trace(job, reusable, spares, tasks, remaining)
    for path in damaged:
        path.unlink()
    for path, spare in spares.items():
        path.rename(spare)
    return list(remaining.values())


def publish(job: Job, tasks: list[Task]) -> str | None:
    """Put the staged shards in the place of the old ones, or say why these stay."""
    folder, staging = job.folder, job.folder.staging
    old = [shard.path for shard in map(read_shard, folder.shards()) if shard and not _task_of(job, shard, tasks)]
    places = [staging.shard(task.number) for task in tasks]
    new = {path: folder.path / path.name for path in places if path.exists()}
    kept = set(folder.shards()) - {*old, *new.values()}
    if old:
        for task, place in zip(tasks, places, strict=True):
            if not (place in new or folder.shard(task.number) in kept or folder.has_failures(task.number)):
                return "the old shards stay until every --shard is done"
        if lost := _lost_by_failure(job, folder.shards(), [*kept, *new]):
            what = "a folder that cannot be listed" if lost == "." else lost
            return f"the old shards stay, or the rows of {what} would be lost; mend it, or take it out"
    for path in old:  # first, so that even a kill never leaves two kinds of tokens in sight
        path.unlink()
    for path, place in new.items():
        path.replace(place)
    for path in set(staging.shards()).difference(places):
        path.unlink()
    return None


def _task_of(job: Job, shard: Shard, tasks: list[Task]) -> Task | None:
    """The task that would make this very shard."""
    number = job.folder.number(shard.path)
    return (
        tasks[number] if number is not None and number < len(tasks) and shard.digest == tasks[number].digest else None
    )


def _open(job: Job, path: Path) -> Shard | None:
    """None if it is ours, and damaged."""
    folder, is_staged = job.folder, path.parent != job.folder.path
    is_ours = is_staged or folder.number(path) is not None
    try:
        shard = read_shard(path)
    except pa.ArrowException as error:
        if is_ours and (folder.plan() or job.force):
            warn(f"{path}: is damaged ({error}), so its rows are coded again")
            return None
        shard = None
    if not (shard and is_ours):
        raise OutputError(f"{path}: is no shard of this dataset, and would be read as one; name another folder")
    if not (shard.identity == job.identity or job.force or is_staged):
        raise job.refusal(f"holds tokens of {shard.identity}, which must not mix with those of {job.identity}")
    return shard


def _trace(
    job: Job, stale: list[Path], spares: dict[Path, Path], tasks: list[Task], remaining: dict[int, Task]
) -> None:
    """Tell each remaining task which stale shards hold its tokens. Refuse if those in sight hold what none takes."""
    with scratch_database() as index:
        index.execute("CREATE TABLE row (key, number, PRIMARY KEY (key, number)) WITHOUT ROWID")
        for task in tasks:
            keys = ((row.key, task.number) for row in task.part.rows() if not row.fault)
            index.executemany("INSERT OR IGNORE INTO row VALUES (?, ?)", keys)
        lost, example = 0, None
        for path in stale:
            shard, may_go = read_shard(path), job.force or path in spares
            assert shard
            if not may_go and (gone := [name for name in shard.schema.names if name not in job.schema.names]):
                raise job.refusal(f"has a column {gone[0]!r}, which the input lacks")
            wanted_by = set()
            for at, key in enumerate(shard.keys or [b""] * shard.rows):
                numbers = {number for (number,) in index.execute("SELECT number FROM row WHERE key = ?", [key])}
                wanted_by |= numbers
                if not (numbers or may_go):
                    lost, example = lost + 1, example or shard.read("path")["path"][at].as_py()
            for number in wanted_by & remaining.keys():
                remaining[number].earlier.append(spares.get(path, path))
    if lost:
        raise job.refusal(
            f"holds {lost:,} row{'s' * (lost > 1)} whose audio has changed or left the input, such as {example}"
        )


def _lost_by_failure(job: Job, old: list[Path], new: list[Path]) -> str | None:
    """A recording or an archive that failed, and has fewer rows in the `new` shards than in the `old`."""
    failed = {text(failure["path"]) for failure in job.folder.failures()}

    def counts(paths: Iterable[Path]) -> Counter[str]:
        found = Counter[str]()
        for shard in filter(None, map(read_shard, paths)):
            table = shard.read(*{"path", "source_file", "archive"}.intersection(shard.schema.names))
            found["."] += shard.rows * ("." in failed)  # stands for a folder that could not be listed
            for row in table.to_pylist():
                found.update(failed.intersection(map(str, row.values())))
        return found

    return next(iter(counts(old) - counts(new)), None) if failed else None
