"""A file, a pipe and a file object as one thing: bytes that can be read at any position."""

from __future__ import annotations

import io
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import IO, Any

from lilac_codec.errors import AudioError
from lilac_codec.files.endpoints import READ_SIZE, Endpoint, input_name, is_stream, open_input
from lilac_codec.files.signatures import HEADER_SIZE, may_end_in_header, search_header

_HISTORY = 1 << 22  # how far back in a pipe a reader may still go
_STEP = 1 << 18
_LONG_SEARCH = 1 << 20
_found: dict[object, int] = {}  # the results of long searches, or each excerpt of a file would read all of it


class Source:
    """Buffered input. What comes through a pipe is kept, on disk if it is much, until readers `advance` past it."""

    def __init__(self, stream: Any, name: str, *, is_file: bool) -> None:
        self.name = name
        self.is_file = is_file
        self.keep = True  # the whole may be read again
        self.identity: tuple[object, ...] | None = None  # of a named file, until it changes
        self.reached = 0  # the furthest byte that was decoded
        self._pipe = None if is_file else stream
        self._file: IO[bytes] = stream if is_file else _spool()
        self._shift = stream.tell() if is_file else 0  # from a position to its place in `_file`
        self._end = stream.seek(0, os.SEEK_END) - self._shift if is_file else 0

    def read(self, position: int, size: int) -> bytes:
        """`size` bytes, or fewer at the end."""
        self.holds(position + size)
        return self.some(position, size)

    def some(self, position: int, size: int) -> bytes:
        """Up to `size` bytes, waiting only for the first."""
        if size <= 0 or not self.holds(position + 1) or position + self._shift < 0:
            return b""
        try:
            self._file.seek(position + self._shift)
            return self._file.read(min(size, self._end - position))
        except OSError as error:
            raise self._failure(error) from error

    def holds(self, size: float) -> bool:
        """Whether there are so many bytes. It waits for them."""
        try:
            while self._pipe and self._end < size:
                if data := self._pipe.read1(READ_SIZE):
                    self._file.seek(0, os.SEEK_END)
                    self._end += self._file.write(data)
                else:
                    self._pipe = None
        except OSError as error:
            raise self._failure(error) from error
        return self._end >= size

    def arrived(self) -> bytes | None:
        """The bytes of a pipe so far; None of a file."""
        return None if self.is_file else self.some(0, self._end)

    def size(self) -> int:
        """It waits for the end of a pipe."""
        self.holds(math.inf)
        return self._end

    def pieces(self, position: int, kinds: tuple[str, ...]) -> Iterator[bytes]:
        """The bytes from `position` as they come, up to the next header of one of these kinds."""
        while data := self.some(position, _STEP):
            following = self.read(position + len(data), HEADER_SIZE) if may_end_in_header(data, kinds) else b""
            if (found := search_header(data + following, kinds)) is not None and found < len(data):
                yield data[: max(found, 0)]
                return
            yield data
            position += len(data)

    def find(self, position: int, kinds: tuple[str, ...]) -> int:
        """The position of the next header of one of these kinds, or else of the end."""
        if not kinds:
            return self.size()
        key = self.identity, position, kinds
        if (found := _found.get(key)) is None:
            found = position + sum(map(len, self.pieces(position, kinds)))
            if self.identity and found - position > _LONG_SEARCH:
                _found[key] = found
        return found

    def advance(self, position: int) -> None:
        """The reader has got this far."""
        self.reached, first = position, position - _HISTORY
        if self._pipe and not self.keep and first + self._shift > self._end - first > 0:
            rest = _spool()
            self._file.seek(first + self._shift)
            shutil.copyfileobj(self._file, rest)
            self._file.close()
            self._file, self._shift = rest, -first

    def close(self) -> None:
        if not self.is_file:
            self._file.close()

    def _failure(self, error: OSError) -> AudioError:
        remedy = "check the disk" if self.is_file else "check what feeds it, and the room in the temporary folder"
        return AudioError(f"{self.name}: cannot be read ({error.strerror or error}); {remedy}")


def _spool() -> IO[bytes]:
    return tempfile.SpooledTemporaryFile(3 * _HISTORY, prefix="lilac-")


@contextmanager
def open_source(location: Endpoint) -> Iterator[Source]:
    with open_input(location, AudioError) as stream:
        # Other objects may say that they can seek, and then take as long over it as gzip does.
        file: Any = location if isinstance(location, io.BytesIO | io.BufferedReader | io.FileIO) else stream
        is_file = file.seekable()
        with closing(Source(file if is_file else stream, input_name(location), is_file=is_file)) as source:
            if is_file and not is_stream(location):
                status = os.fstat(file.fileno())
                source.identity = source.name, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            yield source
