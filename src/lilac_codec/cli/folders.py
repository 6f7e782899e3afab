"""Coding a folder: one model, many threads, and no stop for a bad file."""

from __future__ import annotations

import errno
import gc
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from lilac_codec.cli.summary import Summary
from lilac_codec.cli.targets import clashes
from lilac_codec.coding.encoding import Progress
from lilac_codec.console import progress_bar, say, warn
from lilac_codec.cores import usable_cores
from lilac_codec.errors import LilacError, NoSoundError, OutputExistsError
from lilac_codec.files.atomic import destination, remove_leftovers
from lilac_codec.files.corpus import Shard, mirror
from lilac_codec.files.endpoints import Warn
from lilac_codec.files.walk import Listing

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

# Threads share one interpreter lock, so more than a few gain little; --shard gives processes.
_DEFAULT_JOBS = 4

Code = Callable[[Path, Path, Progress, Warn], float]  # codes a source to a target, and returns its seconds


class _Stopped(Exception):
    """Unwinds a worker, which removes its unfinished file on the way."""


@dataclass
class FolderRun:
    """The files that this run has to code, and what became of the others."""

    pending: list[tuple[Path, Path]]
    summary: Summary
    _stop: threading.Event = field(default_factory=threading.Event)

    @classmethod
    def plan(cls, listing: Listing, root: Path, out: Path, suffix: str, shard: Shard, force: bool) -> FolderRun:
        everything = mirror(listing.found, root, out, suffix)
        pairs, refused = shard.share(everything), clashes(everything)
        remove_leftovers(target for _, target in pairs)
        run = cls([], Summary(passed_over=list(listing.others), hidden=listing.hidden))
        for source, target in pairs:
            if source in refused:
                run.fail(source, refused[source])
            elif force or not is_done(target):
                run.pending.append((source, target))
            else:
                run.summary.done_before.append(target)
        for error in listing.errors:
            run.fail(None, error)
        return run

    def fail(self, path: Path | None, message: str) -> None:
        self.summary.errors.append((path, message))
        say(f"error: {message}")

    def run(self, code: Code, codec: Codec, jobs: int | None, verb: str, *, quiet: bool, as_json: bool) -> None:
        """Code what is pending and sum up; exit with status 1 if any file failed."""
        start, total, summary = time.perf_counter(), len(self.pending), self.summary
        finished: list[Path] = []
        queue = iter(self.pending)

        def work() -> None:
            while not self._stop.is_set() and (pair := next(queue, None)):
                self._code_one(code, *pair)
                finished.append(pair[0])

        with share_cores(codec, jobs, total) as count, progress_bar(verb, "files", hidden=quiet) as advance:
            with ThreadPoolExecutor(count) as pool:
                try:
                    workers = [pool.submit(work) for _ in range(count)]
                    while wait(workers, timeout=0.2, return_when=FIRST_EXCEPTION).not_done:
                        advance(len(finished), total)
                        if any(worker.done() and worker.exception() for worker in workers):
                            break
                finally:
                    self._stop.set()
            for worker in workers:
                worker.result()
        summary.elapsed, summary.not_tried = time.perf_counter() - start, total - len(finished)
        if not quiet and (others := summary.what_was_passed_over()):
            say(f"passed over: {others}")
        if as_json or not quiet or summary.errors or summary.warnings:
            print(summary.to_json() if as_json else summary.line(verb))
        if summary.errors:
            raise typer.Exit(1)

    def _code_one(self, code: Code, source: Path, target: Path) -> None:
        def warn_and_count(message: str) -> None:
            self.summary.warnings.append((source, message))
            warn(message)

        try:
            self.summary.coded.append(code(source, target, self._check_stop, warn_and_count))
        except _Stopped:
            pass
        except NoSoundError:
            self.summary.passed_over.append(source)
        except OutputExistsError:  # another run was faster
            self.summary.done_before.append(target)
        except LilacError as error:
            self.fail(source, str(error))
            if getattr(error.__cause__, "errno", None) in {errno.ENOSPC, errno.EDQUOT}:
                self._stop.set()  # every other file would fail the same way
        except Exception as error:  # hours of work must not end on one file that surprises a library
            self.fail(source, f"{source}: cannot be coded ({type(error).__name__}: {error})")

    def _check_stop(self, done: float, total: float | None) -> None:
        if self._stop.is_set():
            raise _Stopped


def _spare_the_memory_managers() -> None:
    gc.freeze()  # the libraries' objects live until the end, and each collection would visit them all
    # Once glibc has freed a block this large, it keeps as much between clips and need not fault it in again.
    bytes(30_000_000)


def is_done(target: Path) -> bool:
    """Removes an empty file: a power cut can leave one, since a folder's files are not flushed one by one."""
    with suppress(OSError):
        if target.is_file():
            if target.stat().st_size:
                return True
            destination(target).unlink()
    return False


@contextmanager
def share_cores(codec: Codec, jobs: int | None, files: int) -> Iterator[int]:
    """Yield how many files to code at once, and divide the runtime's own threads among them."""
    _spare_the_memory_managers()
    runtime = codec.runtime
    cores = runtime.threads
    if jobs is None:
        # A model that codes a minute at a time fills the cores by itself, and takes gigabytes for each job.
        jobs = 1 if runtime.segment_frames else min(cores, _DEFAULT_JOBS)
    elif jobs == 0:
        jobs = usable_cores()
    jobs = max(1, min(jobs, files))
    runtime.threads = max(1, cores // jobs)
    try:
        yield jobs
    finally:
        runtime.threads = cores
