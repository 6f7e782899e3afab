"""The threads in which a folder's files and a dataset's rows are coded."""

from __future__ import annotations

import gc
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from lilac_codec.cores import usable_cores
from lilac_codec.errors import LilacError

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

Item = TypeVar("Item")
Result = TypeVar("Result")

# Threads share one interpreter lock, so more than a few gain little; --shard gives processes.
_DEFAULT_JOBS = 4


class _Stopped(Exception):
    """Unwinds a thread whose work is no longer wanted, which removes its unfinished file on the way."""


def in_threads(
    work: Callable[[Item, Callable[..., None]], Result], items: Iterable[Item], jobs: int
) -> Generator[tuple[Item, Future[Result]], None, None]:
    """Each item with its finished call of `work`, in any order. Only `jobs` items are taken at a time.

    `work` also gets a function to call now and then, which raises once this generator is closed, as by Ctrl-C.
    """
    stop, waiting, running = threading.Event(), iter(items), dict[Future[Result], Item]()

    def check_stop(*progress: object) -> None:
        if stop.is_set():
            raise _Stopped

    with ThreadPoolExecutor(jobs) as pool:
        try:
            while True:
                running |= {pool.submit(work, item, check_stop): item for item in islice(waiting, jobs - len(running))}
                if not running:
                    return
                for future in wait(running, 0.2, FIRST_COMPLETED).done:  # Windows heeds Ctrl-C only between waits
                    yield running.pop(future), future
        finally:
            stop.set()


def cause(name: object, error: BaseException) -> str:
    """Why one clip failed. Hours of work must not end on a file that surprises a library, so any error will do."""
    return str(error) if isinstance(error, LilacError) else f"{name}: cannot be coded ({type(error).__name__}: {error})"


@contextmanager
def share_cores(codec: Codec, jobs: int | None, clips: int) -> Iterator[int]:
    """Yield how many threads to use for `--jobs`, and divide the runtime's own threads among them."""
    gc.freeze()  # the libraries' objects live until the end, and each collection would visit them all
    # Once glibc has freed a block this large, it keeps as much between clips and need not fault it in again.
    bytes(30_000_000)
    runtime = codec.runtime
    cores = runtime.threads
    if jobs is None:
        # A model that codes a minute at a time fills the cores by itself, and takes gigabytes for each job.
        jobs = 1 if runtime.segment_frames else min(cores, _DEFAULT_JOBS)
    jobs = max(1, min(jobs or usable_cores(), clips))
    runtime.threads = max(1, cores // jobs)
    try:
        yield jobs
    finally:
        runtime.threads = cores
