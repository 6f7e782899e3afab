"""Other people's code runs in processes of its own, so that a crash or a hang costs one call and not the run."""

from __future__ import annotations

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any, TypeVar

from lilac_codec.errors import EvaluationError, LilacError
from lilac_codec.evaluation.optional import describe

Value = TypeVar("Value")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
# The protocol takes over standard input and output before any library can print there.
_PROGRAM = """
import os, sys
requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0), os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from lilac_codec.evaluation.workers import serve
serve(requests, replies)
"""
_idle: list[subprocess.Popen] = []  # of finished runs: the next one is spared importing torch


class WorkerLostError(EvaluationError):
    """The process died or hung during a call. The next call starts another."""


class Worker:
    """Calls the methods of `kind(*arguments, heartbeat)`, which lives in another process."""

    def __init__(self, kind: type, *arguments: Any) -> None:
        self._recipe = kind, arguments
        self._process: subprocess.Popen | None = None
        self._busy = self._closed = False
        self._lock = threading.Lock()

    def call(self, method: str, *arguments: Any, timeout: float | None = None) -> Any:
        """`timeout` is in seconds, and starts anew at each heartbeat."""
        with self._lock:
            if self._closed:
                raise WorkerLostError("the run has ended")
            new, self._busy = self._process is None, True
            process = self._process = self._process or _start()
        try:
            if new:
                _exchange(process, ("", (*self._recipe, os.environ | _ONE_THREAD, Path.cwd(), sys.path)), None)
            kind, value = _exchange(process, (method, arguments), timeout)
        except WorkerLostError:
            self._process = None
            raise
        self._busy = False
        if kind == "error":
            raise value
        return value

    def close(self) -> None:
        with self._lock:
            process, self._closed = self._process, True
            if process and self._busy:
                _kill(process)
            elif process:
                with suppress(WorkerLostError):
                    _exchange(process, ("", None), 10)  # it lets go of its networks
                    _idle.append(process)


def spread(
    workers: Sequence[Worker], tasks: Sequence[Callable[[Worker], Value]]
) -> Generator[tuple[int, Value], None, None]:
    """Give each task to a worker that is free. Yield its index and what it returns, as it finishes."""
    free: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers:
        free.put(worker)

    def run(index: int) -> tuple[int, Value]:
        worker = free.get()
        try:
            return index, tasks[index](worker)
        finally:
            free.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    try:
        for future in as_completed([threads.submit(run, index) for index in range(len(tasks))]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _start() -> subprocess.Popen:
    while _idle:
        if (process := _idle.pop()).poll() is None:
            return process
    # In a session of its own, Ctrl-C passes it by, and whatever it starts can be ended with it.
    command, pipe = [sys.executable, "-c", _PROGRAM, *sys.path], subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | _ONE_THREAD, start_new_session=True)


def _exchange(process: subprocess.Popen, request: Any, timeout: float | None) -> tuple[str, Any]:
    assert process.stdin
    assert process.stdout
    late = threading.Event()

    def give_up() -> None:
        late.set()
        _kill(process)

    try:
        _send(process.stdin, request)
        while True:
            watchdog = threading.Timer(min(timeout or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX), give_up)
            watchdog.daemon = True
            watchdog.start()
            try:
                kind, value = pickle.load(process.stdout)  # our own process's reply, never a file
            finally:
                watchdog.cancel()
            if kind != "heartbeat":
                return kind, value
    except (EOFError, OSError, pickle.UnpicklingError):
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)  # for its own exit status
        _kill(process)
        status = process.wait()
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    if late.is_set():
        raise WorkerLostError("it hung or was too slow, and was stopped; --timeout allows more time")
    raise WorkerLostError(f"it crashed ({cause})" + ("; if memory ran out, use fewer --jobs" if status == -9 else ""))


def _kill(process: subprocess.Popen) -> None:
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


@atexit.register
def _end_idle() -> None:
    for process in _idle:
        with suppress(OSError, subprocess.TimeoutExpired):
            process.communicate(timeout=10)
        if process.poll() is None:
            _kill(process)


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """The other process. A request without a method builds the object, or drops it."""
    served = None
    with suppress(EOFError, BrokenPipeError):
        while True:
            method, arguments = pickle.load(requests)
            reply: tuple[str, Any] = "value", None
            try:
                if method:
                    reply = "value", getattr(served, method)(*arguments)
                else:
                    served = arguments and _build(lambda: _send(replies, ("heartbeat", None)), *arguments)
            except (LilacError, KeyboardInterrupt) as error:
                reply = "error", error
            except (Exception, SystemExit) as error:  # its class may not exist on the other side
                reply = "error", EvaluationError(describe(error))
            _send(replies, reply)
    sys.stderr.flush()
    os._exit(0)  # a library's leftover thread must not keep it alive


def _build(heartbeat: Callable, kind: type, arguments: tuple, environment: dict, folder: Path, path: list[str]) -> Any:
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.path[:] = path
    return kind(*arguments, heartbeat)
