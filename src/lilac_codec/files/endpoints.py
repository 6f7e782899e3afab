"""Where bytes come from and go to: a file, `-` for standard input or output, or a named pipe or device."""

from __future__ import annotations

import io
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from lilac_codec.errors import LilacError, OutputError
from lilac_codec.files.atomic import UNFINISHED, atomic_path, cannot_write

PIPE = "-"
Location = str | os.PathLike[str]
Warn = Callable[[str], None]


def is_stream(location: Location) -> bool:
    """Whether it can only be read or written once, from start to end."""
    if os.fspath(location) in {PIPE, "/dev/stdin", "/dev/stdout"}:
        return True
    try:
        mode = Path(location).stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def input_name(location: Location) -> str:
    return "standard input" if os.fspath(location) == PIPE else os.fspath(location)


def output_name(location: Location) -> str:
    return "standard output" if os.fspath(location) == PIPE else os.fspath(location)


@contextmanager
def open_input(location: Location, error_type: type[LilacError] = LilacError) -> Iterator[io.BufferedIOBase]:
    if os.fspath(location) == PIPE:
        if sys.stdin is None or sys.stdin.isatty():
            raise error_type("standard input: nothing is piped in; pipe data to `-`, or name a file")
        yield cast(io.BufferedIOBase, sys.stdin.buffer)
        return
    try:
        file = Path(location).open("rb")  # noqa: SIM115 - errors of the caller's block are not errors of opening
    except OSError as error:
        raise error_type(f"{location}: cannot be read ({error.strerror}); check the path") from error
    with file:
        yield file


@contextmanager
def open_output(location: Location, *, sync: bool = True) -> Iterator[Callable[[bytes], object]]:
    """Yield a function that writes. A stream gets each write at once; a file appears only when it is complete."""
    if not is_stream(location):
        with atomic_path(location, suffix=UNFINISHED, sync=sync) as partial, partial.open("wb") as file:
            yield file.write
        return
    try:
        if os.fspath(location) != PIPE:
            with Path(location).open("wb") as file:
                yield _unbuffered(file)
        elif sys.stdout.isatty():
            raise OutputError("standard output: is a terminal; pipe it to a program, or name a file")
        else:
            yield _unbuffered(sys.stdout.buffer)
    except BrokenPipeError:
        raise  # the listener has left, which needs no message
    except OSError as error:
        raise cannot_write(output_name(location), error) from error


def _unbuffered(stream: BinaryIO) -> Callable[[bytes], None]:
    def write(data: bytes) -> None:
        rest = memoryview(data)
        while rest:  # under `python -u` the stream is raw, and may take only a part
            rest = rest[stream.write(rest) :]
        stream.flush()

    return write


def put_back(head: bytes, stream: io.BufferedIOBase) -> io.BufferedReader:
    """A stream that gives `head`, which was read from `stream`, and then the rest of it."""
    return io.BufferedReader(_Rejoined(head, stream))


class _Rejoined(io.RawIOBase):
    def __init__(self, head: bytes, stream: io.BufferedIOBase) -> None:
        self._head = io.BytesIO(head)
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._stream.read1(len(buffer))
        buffer[: len(data)] = data
        return len(data)
