"""A span of bytes as the file object that FFmpeg and libsndfile read through."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from lilac_codec.audio.readers.span import Span

Result = TypeVar("Result")


class View:
    """It has no name, so the libraries go by content alone.

    Both swallow what a callback raises, Ctrl-C included, and take it for the end of the file. So while the view is
    entered, such errors wait until the library's function, given to `call`, has returned.
    """

    def __init__(self, span: Span, start: int, *, sized: bool = True, patch: tuple[int, bytes] = (0, b"")) -> None:
        """Unless `sized`, its end is not looked for, and reads give what has arrived. `patch` replaces some bytes."""
        self._span, self._start, self._sized, self._patch = span, start, sized, patch
        self._position = self._end = 0  # the end as the library was told it
        self._error: BaseException | None = None
        self._calling = self._waiting = False
        self._handlers: dict[int, tuple[Any, Any]] = {}

    def __enter__(self) -> View:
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

    def _guarded(self, function: Callable[[], Result], otherwise: Result) -> Result:
        try:
            self._waiting = True
            result = otherwise if self._error else function()
            self._waiting = False
        except BaseException as error:
            self._waiting, self._error, result = False, error, otherwise
        return result

    def read(self, size: int) -> bytes:
        data = self._guarded(lambda: self._bytes(self._position, size), b"")
        self._position += len(data)
        if size and not data:  # libsndfile reads a header until it gets to the end, even if no more bytes come
            self._position = max(self._position, self._end)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        base = self._guarded(self._size, -1) if whence == os.SEEK_END else self._position * (whence == os.SEEK_CUR)
        if base < 0 or not 0 <= base + offset < 2**62:  # a damaged index points anywhere
            return -1
        self._position = base + offset
        return self._position

    def tell(self) -> int:
        return self._position

    def _size(self) -> int:
        self._end = self._span.end() - self._start if self._sized else -1
        return self._end

    def _bytes(self, position: int, size: int) -> bytes:
        position += self._start
        data = (self._span.read if self._sized else self._span.some)(position, size)
        place, new = self._patch[0] - position, self._patch[1]
        if new and -len(new) < place < len(data):
            data = (data[: max(place, 0)] + new[max(-place, 0) :] + data[place + len(new) :])[: len(data)]
        return data
