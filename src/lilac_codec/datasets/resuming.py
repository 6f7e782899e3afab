"""What a folder holds already, set against the input: which parts are done, and where the others' tokens are."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from lilac_codec.datasets.parts import Job, Task
from lilac_codec.datasets.rows import scratch_database
from lilac_codec.datasets.shards import Shard, read_shard
from lilac_codec.errors import OutputError


def reconcile(job: Job, tasks: list[Task], warn: Callable[[str], None], *, force: bool) -> list[Task]:
    """Leave only shards that fit the plan in sight, and return the tasks that remain.

    Nothing is touched until it is known that no row or column is lost, unless `force` allows that.
    """
    folder, digests = job.folder, {task.number: task for task in tasks}
    whole, lacking, stale, useless = set[int](), set[int](), [], []
    for path in [*folder.shards(), *sorted(folder.retired.glob("*.parquet"))]:
        number = folder.number(path)
        if not (shard := _usable(job, path, warn, force)):
            useless.append(path)
        elif number in digests and shard.digest == digests[number].digest:
            (whole if shard.rows == digests[number].part.count else lacking).add(number)
        else:
            stale.append(path)
    remaining = [replace(task, earlier=[folder.shard(task.number)] * (task.number in lacking)) for task in tasks]
    remaining = [task for task in remaining if task.number not in whole]
    places = {path: folder.retired / f"{os.urandom(6).hex()}.parquet" for path in stale if path.parent == folder.path}
    if stale:
        _trace(job, stale, places, tasks, remaining, force)
        folder.retired.mkdir(exist_ok=True)
    for path in useless:
        path.unlink()
    for path, place in places.items():
        path.rename(place)
    return remaining


def _usable(job: Job, path: Path, warn: Callable[[str], None], force: bool) -> Shard | None:
    """None if it is ours, and to be removed."""
    folder = job.folder
    is_ours = folder.number(path) is not None or path.parent == folder.retired
    try:
        shard = read_shard(path)
    except pa.ArrowException as error:
        if is_ours and (folder.plan() or force):
            warn(f"{path}: is damaged ({error}), so its rows are coded again")
            return None
        shard = None
    if not (shard and is_ours):
        raise OutputError(f"{path}: is no shard of this dataset, and would be read as one; name another folder")
    if shard.identity == job.identity:
        return shard
    if not force:
        fault = f"holds tokens of {shard.identity}, which must not mix with those of {job.identity}"
        raise OutputError(f"{folder.path}: {fault}; name another folder, or pass --force to replace them all")
    return None


def _trace(
    job: Job, stale: list[Path], places: dict[Path, Path], tasks: list[Task], remaining: list[Task], force: bool
) -> None:
    """Tell each remaining task which stale shards hold its tokens. Refuse if they hold anything that none takes."""
    remedy = "name another folder, or pass --force to make this one match the input"
    by_number = {task.number: task for task in remaining}
    with scratch_database() as index:
        index.execute("CREATE TABLE row (key, number, PRIMARY KEY (key, number)) WITHOUT ROWID")
        for task in tasks:
            keys = ((row.key, task.number) for row in task.part.rows() if not row.fault)
            index.executemany("INSERT OR IGNORE INTO row VALUES (?, ?)", keys)
        lost, example = 0, None
        for path in stale:
            shard = read_shard(path)
            assert shard
            if not force and (gone := [name for name in shard.schema.names if name not in job.schema.names]):
                raise OutputError(f"{job.folder.path}: has a column {gone[0]!r}, which the input lacks; {remedy}")
            wanted_by = set()
            for at, key in enumerate(shard.keys or [b""] * shard.rows):
                numbers = {number for (number,) in index.execute("SELECT number FROM row WHERE key = ?", [key])}
                wanted_by |= numbers
                if not (numbers or force):
                    lost, example = lost + 1, example or shard.read("path")["path"][at].as_py()
            for number in wanted_by & by_number.keys():
                by_number[number].earlier.append(places.get(path, path))
    if lost:
        fault = f"holds {lost:,} row{'s' * (lost > 1)} whose audio has changed or left the input, such as {example}"
        raise OutputError(f"{job.folder.path}: {fault}; {remedy}")
