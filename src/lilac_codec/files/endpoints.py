"""Where bytes come from and go to: a file, `-` for standard input or output, a named pipe, or a file object."""

from __future__ import annotations

import io
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

from lilac_codec.errors import LilacError, OutputError
from lilac_codec.files.atomic import atomic_file, cannot_write, destination

PIPE = "-"
READ_SIZE = 1 << 16
Location = str | os.PathLike[str]
Endpoint = Location | IO[bytes]  # a file object is used from where it stands, and left open
Warn = Callable[[str], None]
Write = Callable[[bytes], object]


def is_stream(endpoint: Endpoint) -> bool:
    """Whether it can only be read or written once, from start to end: all but the path of a file or a folder."""
    if not isinstance(endpoint, str | os.PathLike) or os.fspath(endpoint) in {PIPE, "/dev/stdin", "/dev/stdout"}:
        return True
    try:
        mode = Path(endpoint).stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def is_pipe(endpoint: Endpoint) -> bool:
    """Whether another program may be waiting at its far end: a stream, but no file object that can seek."""
    try:
        return not endpoint.seekable()  # type: ignore[union-attr]
    except (AttributeError, ValueError):
        return is_stream(endpoint)


def input_name(endpoint: Endpoint, pipe: str = "standard input") -> str:
    if isinstance(endpoint, str | os.PathLike):
        return pipe if os.fspath(endpoint) == PIPE else os.fspath(endpoint)
    return name if isinstance(name := getattr(endpoint, "name", None), str) and name else "the file object"


def output_name(endpoint: Endpoint) -> str:
    return input_name(endpoint, "standard output")


def refuse_own_input(source: Endpoint, target: Endpoint) -> None:
    """Refuse to write over the file that is read, whether it is named, linked, open or redirected."""

    def status(endpoint: Endpoint, standard: IO[str]) -> os.stat_result:
        if not isinstance(endpoint, str | os.PathLike):
            return os.fstat(endpoint.fileno())
        return os.fstat(standard.fileno()) if os.fspath(endpoint) == PIPE else destination(endpoint).stat()

    with suppress(OSError, AttributeError, ValueError):  # one of them is no file
        read = status(source, sys.stdin)
        if stat.S_ISREG(read.st_mode) and os.path.samestat(read, status(target, sys.stdout)):
            raise OutputError(f"{output_name(target)}: is the input itself; name another output")


@contextmanager
def open_input(source: Endpoint, error_type: type[LilacError] = LilacError) -> Iterator[io.BufferedIOBase]:
    if not isinstance(source, str | os.PathLike):
        yield put_back(b"", _binary(source, "read", error_type))
    elif os.fspath(source) == PIPE:
        if sys.stdin is None or sys.stdin.isatty():
            raise error_type("standard input: nothing is piped in; pipe data to `-`, or name a file")
        yield cast(io.BufferedIOBase, sys.stdin.buffer)
    else:
        try:
            file = Path(source).open("rb")  # noqa: SIM115 - errors of the caller's block are not errors of opening
        except OSError as error:
            raise error_type(f"{source}: cannot be read ({error.strerror}); check the path") from error
        with file:
            yield file


@contextmanager
def open_output(target: Endpoint, *, sync: bool = True, overwrite: bool = True) -> Iterator[Write]:
    """Yield a function that writes. A pipe gets each write at once; all else gets the whole result or nothing."""
    if is_pipe(target):
        with _open_stream(target) as write:
            yield write
    else:
        with open_staged(target, sync=sync, overwrite=overwrite) as file:
            yield file.write


@contextmanager
def open_staged(target: Endpoint, *, sync: bool = True, overwrite: bool = True) -> Iterator[IO[bytes]]:
    """Yield a new file on disk, whose content reaches `target` if the block succeeds."""
    if isinstance(target, str | os.PathLike) and not is_stream(target):
        with atomic_file(target, sync=sync, overwrite=overwrite) as file:
            yield file
        return
    with (
        _open_stream(target) as write,
        tempfile.TemporaryDirectory(prefix="lilac-") as folder,
        Path(folder, "output").open("wb+") as file,
    ):
        yield file
        file.seek(0)
        while data := file.read(READ_SIZE):
            write(data)


@contextmanager
def _open_stream(target: Endpoint) -> Iterator[Write]:
    def write(data: bytes) -> None:
        while data:
            taken = stream.write(data)  # a raw stream, as under `python -u`, may take only a part
            data = data[taken:] if isinstance(stream, io.RawIOBase) else b""
        getattr(stream, "flush", bool)()

    try:
        with ExitStack() as stack:
            if not isinstance(target, str | os.PathLike):
                stream = _binary(target, "write", OutputError)
            elif os.fspath(target) != PIPE:  # appending, since /dev/stdout may stand for a file that holds more
                stream = stack.enter_context(Path(target).open("ab"))
            elif sys.stdout is None or sys.stdout.isatty():
                raise OutputError("standard output: is a terminal, or closed; pipe it to a program, or name a file")
            else:
                stream = sys.stdout.buffer
            yield write
    except BrokenPipeError:
        raise  # the listener has left, which needs no message
    except OSError as error:
        raise cannot_write(output_name(target), error) from error


def _binary(file: Any, verb: str, error_type: type[LilacError]) -> Any:
    """`file`, once it has shown that it can "read" or "write" bytes."""
    try:
        if isinstance(file.read(0), bytes) if verb == "read" else not file.write(b""):
            return file
    except (AttributeError, TypeError, ValueError, OSError):
        pass
    kind = type(file).__name__
    raise error_type(f"cannot {verb} bytes with this {kind}; pass a path, or a file that is open in '{verb[0]}b' mode")


def read_up_to(stream: io.BufferedIOBase, size: float, head: bytes = b"") -> bytearray:
    """`head` and what follows it, until there are `size` bytes. Memory follows the bytes that come, never `size`."""
    data = bytearray(head)
    while len(data) < size and (block := stream.read(int(min(size - len(data), READ_SIZE)))):
        data += block
    return data


def put_back(head: bytes, stream: io.BufferedIOBase | IO[bytes]) -> io.BufferedReader:
    """A stream that gives `head`, which was read from `stream`, and then the rest of it."""
    return io.BufferedReader(_Rejoined(head, stream))


class _Rejoined(io.RawIOBase):
    def __init__(self, head: bytes, stream: io.BufferedIOBase | IO[bytes]) -> None:
        self._head = io.BytesIO(head)
        self._read = getattr(stream, "read1", stream.read)  # read1 does not wait for more than a pipe holds

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
