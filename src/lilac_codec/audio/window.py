"""One part of the input, as the file object that FFmpeg and libsndfile read through."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from lilac_codec.audio.source import Source

Result = TypeVar("Result")


class Window:
    """The bytes from `start` to the next header of one of the `kinds`, since a demuxer would take that for packets.

    Unless it is `sized`, it cannot seek, and gives what has arrived. It has no name, so content alone tells the format.
    Both libraries take Ctrl-C in a callback for the end of the file, so `call` raises what they have swallowed.
    """

    patch = 0, b""  # a position, and bytes that are read there in place of the input's
    rewinds = False  # though not `sized`, it can seek back, and passes for one byte long

    def __init__(self, source: Source, start: int, kinds: tuple[str, ...], *, sized: bool, own: int = 12) -> None:
        """The first `own` bytes are the part's own header."""
        self._source, self._start, self._position = source, start, start
        self.end = source.find(start + own, kinds) if sized else start + own  # as far as it is known
        self._pieces = None if sized else source.pieces(self.end, kinds)
        self._error: BaseException | None = None
        self._calling = self._waiting = False
        self._handlers: dict[int, tuple[Any, Any]] = {}

    def __enter__(self) -> Window:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(theirs := signal.getsignal(number)):
                    self._handlers[number] = theirs, partial(self._on_signal, theirs)
                    signal.signal(number, self._handlers[number][1])
        return self

    def __exit__(self, *error: object) -> None:
        for number, (theirs, ours) in self._handlers.items():
            if signal.getsignal(number) is ours:
                with suppress(ValueError):  # closed by another thread: ours then passes signals on
                    signal.signal(number, theirs)

    def call(self, function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        self._calling = True
        try:
            return function(*arguments, **options)
        finally:
            self._calling = False
            if self._error:
                raise self._error

    def _on_signal(self, handler: Any, *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            self.__exit__()  # now, since the signal may have come just before the `with` began or ended
            if self._waiting or not self._calling:
                raise
            self._error = error

    def read(self, size: int) -> bytes:
        try:
            self._waiting = True
            if self._pieces and self._position >= self.end and not self._error:
                self.end += len(next(self._pieces, b""))
            data = b"" if self._error else self._source.some(self._position, min(size, self.end - self._position))
            self._waiting = False
        except BaseException as error:
            self._waiting, self._error, data = False, error, b""
        if 0 <= (place := self.patch[0] - self._position) < len(data):
            data = (data[:place] + self.patch[1] + data[place + len(self.patch[1]) :])[: len(data)]
        # libsndfile reads a header until it gets to the end, even if no more bytes come.
        self._position = self._position + len(data) if data or not size else max(self._position, self.end)
        return data

    def seekable(self) -> bool:
        return self.rewinds or not self._pieces

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = self._start + 1 if self._pieces else self.end
        position = offset + {os.SEEK_CUR: self._position, os.SEEK_END: end}.get(whence, self._start)
        if not self._start <= position < 2**62:  # a damaged index points anywhere
            return -1
        self._position = position
        return self.tell()

    def tell(self) -> int:
        return self._position - self._start
