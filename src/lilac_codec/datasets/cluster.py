"""The same work on Ray Data, which schedules the parts and runs again those of a worker that dies."""

from __future__ import annotations

import logging
import os
import pickle
import re
import secrets
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

from lilac_codec.corpus.summary import Summary
from lilac_codec.datasets import STATE
from lilac_codec.datasets.parts import Job, Task, Worker
from lilac_codec.datasets.rows import Source
from lilac_codec.datasets.survey import Survey, Surveyor
from lilac_codec.errors import LilacError, ModelError
from lilac_codec.files.atomic import cannot_write

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

LOCAL = "local"
_TRIES = 4  # Ray Data has no limit, so a file that crashes a decoder would hold the run for ever
_CONNECT_SECONDS = 10
_SOCKET_FOLDER_BYTES = 35  # Ray adds some 70 to name a socket, and the system allows 107


@contextmanager
def local_ray(cores: int | None = None) -> Iterator[str]:
    """Start a Ray that stays on this machine and leaves nothing behind. Yields its address."""
    # Ray's own switch for listening on loopback alone, without asking for the route to a public address.
    private = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    private["RAY_AUTH_TOKEN"] = os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex()  # or Ray stores one at home
    place = None if len(os.fsencode(tempfile.gettempdir())) + 13 <= _SOCKET_FOLDER_BYTES else "/tmp"
    with (
        patch.dict(os.environ, private),
        tempfile.TemporaryDirectory(prefix="ray-", dir=place, ignore_cleanup_errors=True) as folder,
    ):
        import ray

        # With the dashboard and statistics off, Ray still starts a process that queries clouds' metadata addresses.
        with (
            patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
            patch("ray._private.node.Node.start_api_server"),
            _session(LOCAL, num_cpus=cores, include_dashboard=False, _temp_dir=folder),
        ):
            yield ray.get_runtime_context().gcs_address


@contextmanager
def _session(address: str, **settings: Any) -> Iterator[None]:
    import ray

    on_termination = signal.getsignal(signal.SIGTERM)
    try:
        try:
            host, _, port = address.rpartition(":")
            if address not in {LOCAL, "auto"}:  # Ray would try a wrong address for minutes
                socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
            # Under `uv run`, Ray would upload the working directory, corpus and all. Every node has the package anyway.
            with patch("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", False):
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **settings)
        except Exception as error:  # Ray has many kinds for this
            remedy = "give local, or a running cluster's HOST:PORT with its RAY_AUTH_MODE, token and versions"
            raise LilacError(f"--ray {address}: cannot be used ({_reason(error)}); {remedy}") from error
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_termination)  # Ray's own exits with another status
        yield
    finally:
        ray.shutdown(wait_for_processes=True)


class Cluster:
    """Ray at an address, or `local`. It is started or joined only once there is work for it.

    `load` is sent to each worker, and gives it the codec.
    """

    def __init__(self, address: str, load: Callable[[], Codec], jobs: int | None, *, gpu: bool) -> None:
        if not re.fullmatch(rf"{LOCAL}|auto|[^/]+:[0-9]{{1,5}}", address):
            fault = "Ray Data does not run through Ray Client" if "://" in address else "not an address"
            raise LilacError(f"--ray {address}: {fault}; give local or, on a node of a cluster, its HOST:PORT or auto")
        self._address, self._load, self._jobs, self._gpu = address, load, jobs or None, gpu
        self._stack: ExitStack | None = None

    def survey(self, surveyor: Surveyor, archives: list[tuple[int, Source]]) -> Iterator[Survey]:
        return self._map(surveyor, archives, surveyor.out)

    def code(self, job: Job, tasks: list[Task], advance: Callable[[int], None]) -> Iterator[Summary]:
        coder = _Coder(job, self._load, os.urandom(8))
        for piece in self._map(coder, tasks, job.folder.path, gpus=int(self._gpu)):
            advance(piece.coded + piece.already_done + piece.failed)
            yield piece

    def close(self) -> None:
        if self._stack:
            self._stack.close()

    def _map(self, function: Callable[[Any], Any], items: list[Any], out: Path, gpus: int = 0) -> Iterator[Any]:
        """A Ray task for each item. Results come in any order."""
        if not self._stack:
            self._stack = ExitStack()
            self._stack.enter_context(redirect_stdout(sys.stderr))  # where Ray tells of a worker that died
            self._stack.enter_context(local_ray(self._jobs) if self._address == LOCAL else _session(self._address))
        import ray.data

        logging.getLogger("ray.data").setLevel(logging.CRITICAL)
        context = ray.data.DataContext.get_current()
        context.enable_progress_bars = context.print_on_execution_start = False
        context.execution_no_progress_timeout_s = -1  # a part of long recordings, at a high effort, takes its time
        work: Any = ray.data.from_items(
            [{"item": pickle.dumps(item)} for item in items], override_num_blocks=len(items)
        )
        limit = ray.data.TaskPoolStrategy(size=self._jobs)
        # Unless told, Ray starts a new process after each task that has a GPU.
        results = work.map(_call, fn_args=(function, out), compute=limit, num_cpus=1, num_gpus=gpus, max_calls=0)
        try:
            for batch in results.iter_batches(batch_size=None, prefetch_batches=0, batch_format="pyarrow"):
                for result in map(pickle.loads, batch["result"].to_pylist()):
                    if isinstance(result, LilacError):
                        raise result
                    yield result
        except ray.exceptions.RayError as error:
            remedy = "check that each node has this lilac-codec and enough memory, and run again to resume"
            raise LilacError(f"--ray {self._address}: a worker failed ({_reason(error)}); {remedy}") from error


def _call(row: dict[str, bytes], function: Callable[[Any], Any], out: Path) -> dict[str, bytes]:
    """On a worker. A user's mistake travels back as a result, since Ray would wrap it in tracebacks."""
    try:
        if not (out / STATE).is_dir():
            raise LilacError(
                f"{out}: {socket.gethostname()} does not see it; mount IN and OUT at one path on all nodes"
            )
        result = function(pickle.loads(row["item"]))
    except LilacError as error:
        result = error
    except OSError as error:
        result = cannot_write(out, error)
    return {"result": pickle.dumps(result)}


@dataclass(frozen=True)
class _Coder:
    """Its copies are equal, so that a process loads the codec once for all its tasks."""

    job: Job = field(compare=False)
    load: Callable[[], Codec] = field(compare=False)
    run: bytes

    def __call__(self, task: Task) -> Summary:
        with task.part.spool.with_name(f"{task.number}.tries").open("ab") as tries:
            tries.write(b".")
            if tries.tell() > _TRIES:
                rows = f"the {task.part.count:,} rows from {task.part.rows()[0].path} on"
                remedy = "give each worker more memory, or run without --ray to find the cause"
                raise LilacError(f"{task.part.source.path}: {_TRIES} workers died on {rows}; {remedy}")
        return _worker(self)(task)


@lru_cache(1)
def _worker(coder: _Coder) -> Worker:
    codec, wanted = coder.load(), coder.job.identity.header.analysis_id
    if codec.analysis_id != wanted:
        fault = f"has analysis {codec.analysis_id.hex()} on {socket.gethostname()}, not {wanted.hex()}"
        raise ModelError(f"{codec.name}: {fault}; give every node the same model")
    codec.runtime.threads = 1  # Ray gave the task one core
    return Worker(coder.job, codec)


def _reason(error: BaseException) -> str:
    lines = str(getattr(error, "cause", None) or error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__
