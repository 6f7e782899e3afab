"""The shape of a model's tokens."""

import math
from dataclasses import dataclass

SAMPLE_RATE = 24000
ABSENT = -1  # stands, inside the decoder, for a token beyond its frame's rate


def resampled_length(samples: int, rate: int, to_rate: int, frame_size: int) -> int:
    """The nearest. But whole frames that were rounded up to whole samples at `rate` gain no frame on the way back."""
    frames = (samples - 1) * to_rate // (rate * frame_size) + 1
    nearest = (2 * samples * to_rate + rate) // (2 * rate)
    return min(max(nearest, 1), frames * frame_size) if samples else 0


@dataclass(frozen=True)
class Layout:
    """Each frame of `frame_size` samples becomes `coordinates` tokens in `range(levels)`.

    `levels` is 0 for a model that does not quantise: it can be trained, but has no tokens.
    """

    frame_size: int = 2560
    coordinates: int = 20
    levels: int = 16

    @property
    def frame_rate(self) -> float:
        return SAMPLE_RATE / self.frame_size

    @property
    def bitrate(self) -> float:
        return self.frame_rate * self.coordinates * math.log2(self.levels) if self.levels else math.inf

    def frames(self, samples: int) -> int:
        """How many frames hold `samples` samples at 24 kHz."""
        return -(-samples // self.frame_size)
