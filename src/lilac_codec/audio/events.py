"""What readers tell of a recording, in the order of its bytes."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

BLOCK_VALUES = 1 << 18  # samples of all channels together


class Start(NamedTuple):
    """A part begins. A file has one part, unless files were joined."""

    rate: int
    channels: int
    stated: float | None = None  # seconds, by its header
    guessed: float | None = None  # seconds, by the file's size or its last bytes
    skipped: int = 0  # samples that were passed over by seeking
    track: int = 0  # the one that is read
    tracks: int = 1
    is_live: bool = True  # its sound comes before the end of a pipe has


class Sound(NamedTuple):
    samples: np.ndarray  # float32 [samples, channels]
    rate: int


class Gap(NamedTuple):
    """Sound is damaged or missing here."""

    seconds: float


class Cut(NamedTuple):
    """The part ends too early."""

    missing: float = 0.0  # seconds, where its header tells


class Flaw(NamedTuple):
    message: str  # `{at}` stands for the place


Event = Start | Sound | Gap | Cut | Flaw
Part = Generator[Event, None, int]  # returns the position of the first byte after it
