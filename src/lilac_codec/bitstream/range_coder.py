"""A range coder without carries (Subbotin's), so a byte is final once written. docs/format.md is the specification.

It counts in base 255, which costs 0.07% and leaves the byte 255 to mark the end of a chunk.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence

import numpy as np

_BASE, _DIGITS = 255, 6
_WINDOW = _BASE**_DIGITS  # under 2**53, for JavaScript
_FIRST_DIGIT = _WINDOW // _BASE
_NARROWEST = _BASE**4
_BYTES = [bytes([digit]) for digit in range(_BASE)]

Place = tuple[int, int, int]  # how many bytes were written, and the interval's start and width after them


class Coder:
    """An interval that each symbol narrows. A decoder narrows it as the encoder did, and so writes the same bytes."""

    def __init__(self) -> None:
        self.written = b""
        self._low, self._width = 0, _WINDOW

    def encode(self, symbols: Iterable[Sequence[int]]) -> None:
        """Each symbol is the frequencies before it, its own, and the total."""
        low, width = self._low, self._width
        for before, frequency, total in symbols:
            unit = width // total
            low, width = low + unit * before, unit * frequency
            if width < _NARROWEST:
                low, width = self._shifted(low, width)
        self._low, self._width = low, width

    def decode(self, windows: Sequence[int], edges: Sequence[int], starts: range) -> list[int]:
        """A symbol for each run of cumulative frequencies in `edges`. Any bytes' `windows` give some symbols."""
        low, width, symbols, size = self._low, self._width, [], starts.step - 1
        value = windows[len(self.written)]
        for start in starts:
            unit = width // edges[start + size]
            above = bisect_right(edges, (value - low) // unit, start + 1, start + size)
            before = edges[above - 1]
            low, width = low + unit * before, unit * (edges[above] - before)
            symbols.append(above - 1 - start)
            if width < _NARROWEST:
                low, width = self._shifted(low, width)
                value = windows[len(self.written)]
        self._low, self._width = low, width
        return symbols

    def settle(self) -> None:
        """Write the bytes that no later symbol can change."""
        self._low, self._width = self._shifted(self._low, self._width)

    def flush(self) -> None:
        """Write the fewest bytes that tell all the symbols so far, whatever follows them, and start afresh."""
        for digits in range(_DIGITS + 1):
            cell = _BASE ** (_DIGITS - digits)
            number = -(-self._low // cell)
            if (number + 1) * cell <= self._low + self._width:
                break
        self.written += bytes(number // _BASE**place % _BASE for place in reversed(range(digits)))
        self._low, self._width = 0, _WINDOW

    @property
    def place(self) -> Place:
        return len(self.written), self._low, self._width

    def _shifted(self, low: int, width: int) -> tuple[int, int]:
        while True:
            digit, rest = divmod(low, _FIRST_DIGIT)
            beyond = rest + width - _FIRST_DIGIT
            if beyond <= 0:
                self.written += _BYTES[digit]
                low, width = rest * _BASE, width * _BASE
            elif width >= _NARROWEST:
                return low, width
            elif 2 * beyond > width:  # too narrow, and astride two digits: the smaller side is given up
                low, width = low + width - beyond, beyond
            else:
                width -= beyond


def windows(data: bytes, size: int) -> Sequence[int]:
    """The number that the six bytes from each of `size` offsets make. Zeros follow `data`."""
    digits = np.frombuffer(data.ljust(size + _DIGITS, b"\0"), np.uint8).astype(np.int64)
    return np.convolve(digits, _BASE ** np.arange(_DIGITS, dtype=np.int64), "valid").data


def tells(data: bytes, place: Place) -> bool:
    """Whether `data`, whatever follows it, lies in the interval that a coder had at `place`."""
    start, low, width = place
    value, cell = 0, _WINDOW
    for digit in data[start : start + _DIGITS]:
        cell //= _BASE
        value += digit * cell
    return len(data) >= start and low <= value <= low + width - cell
