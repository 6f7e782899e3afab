"""Many excerpts of one long recording, for the cost of decoding it once."""

from __future__ import annotations

from collections import deque
from contextlib import ExitStack, closing

import numpy as np

from lilac_codec.audio.events import Sound
from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.audio.source import open_source
from lilac_codec.audio.timeline import Timeline
from lilac_codec.errors import AudioError

_LONGEST_SECONDS = 120  # an excerpt is held in memory


class Excerpts:
    """Reads on to excerpts that start ever later, and gives the very samples that `start` and `duration` would read."""

    def __init__(self, file: str, options: ReadOptions) -> None:
        self.file, self._options, self._stack = file, options, ExitStack()
        self._timeline: Timeline | None = None
        self._held: deque[np.ndarray] = deque()
        self._first = self._end = 0  # of the held samples
        self._format: tuple[int, int] | None = None
        self._is_plain = True

    def cut(self, start: float, duration: float | None) -> Sound | None:
        """`[samples, channels]`. None leaves all that is not plain to the reader: damage, a new format, the end."""
        if not (self._is_plain and duration and duration <= _LONGEST_SECONDS):
            return None
        try:
            return self._cut(start, duration)
        except (AudioError, StopIteration):
            self._is_plain = False
            return None

    def close(self) -> None:
        self._stack.close()

    def _cut(self, start: float, duration: float) -> Sound | None:
        if not self._timeline:
            self._timeline = Timeline(self._stack.enter_context(open_source(self.file)), self._options)
            self._sounds = self._stack.enter_context(closing(self._timeline.sounds()))
        rate = self._format[0] if self._format else self._read_on()
        first, count = round(start * rate), round(duration * rate)
        if not count:
            return None
        while True:
            while self._held and self._first + len(self._held[0]) <= first:
                self._first += len(self._held.popleft())
            if self._end > first + count:
                break
            self._read_on()
        if self._timeline.warnings():
            raise AudioError
        return Sound(np.concatenate(self._held)[first - self._first :][:count], rate)

    def _read_on(self) -> int:
        samples, rate = next(self._sounds)
        self._format = self._format or (rate, samples.shape[1])
        if self._format != (rate, samples.shape[1]):
            raise AudioError
        self._held.append(samples)
        self._end += len(samples)
        return rate
