"""Which of a recording to read, and how. No NumPy here: a mistake is refused before anything is waited for."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

from lilac_codec.errors import AudioError
from lilac_codec.files.formats import RawFormat


@dataclass(frozen=True)
class ReadOptions:
    """`read_audio` describes each."""

    start: float = 0.0
    duration: float | None = None
    raw: RawFormat | None = None
    rate: int | None = None
    channels: int | None = None
    strict: bool = False
    limits: bool = True
    track: int | None = None

    def __post_init__(self) -> None:
        for name, seconds in (("start", self.start), ("duration", 0 if self.duration is None else self.duration)):
            if not (isinstance(seconds, numbers.Real) and 0 <= float(seconds) < 1e15):
                raise AudioError(f"{name} is {seconds!r}; pass a number of seconds, 0 or more")
        if not (self.track is None or (isinstance(self.track, numbers.Integral) and self.track >= 0)):
            raise AudioError(f"track is {self.track!r}; pass a whole number, 0 or more")
        if self.raw is None:
            if self.rate is not None or self.channels is not None:
                raise AudioError(
                    "--rate and --channels describe samples without a header; add --raw, or leave them out"
                )
            return
        if self.raw not in list(RawFormat):
            raise AudioError(f"raw is {self.raw!r}; pass one of {', '.join(each.value for each in RawFormat)}")
        if self.rate is None:
            raise AudioError("samples without a header do not tell their rate; give it, as in --rate 16000")
        object.__setattr__(self, "raw", RawFormat(self.raw))
        for name, count in (("rate", self.rate), ("channels", 1 if self.channels is None else self.channels)):
            if not (isinstance(count, numbers.Real) and 1 <= float(count) < math.inf and count == int(float(count))):
                raise AudioError(f"{name} is {count!r}; pass a whole number, 1 or more")
            object.__setattr__(self, name, int(float(count)))
