"""The sizes of the compact model that a recipe may choose."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import ClassVar


@dataclass(frozen=True)
class CompactConfig:
    # The analysis
    pitch_width: int = 96
    analysis_width: int = 192
    couplings: int = 4
    # The decoder
    frame_width: int = 256
    frame_depth: int = 6
    step_width: int = 160
    step_depth: int = 3
    refiner_width: int = 0  # 0 is a fill with no refiner
    refiner_depth: int = 2
    lookahead: int = 1  # frames that the fill waits for: 1 or 3
    # The rates above 750 b/s: their analysis, and their part of the decoder. A model without them has 0 for both.
    extra_width: int = 0
    steering_width: int = 0

    former_defaults: ClassVar = {"lookahead": 3}  # what a stored model means by leaving a size out

    def __post_init__(self) -> None:
        for size in fields(self):
            least = min(size.default, 2) if isinstance(size.default, int) else 0
            if not isinstance(value := getattr(self, size.name), Integral) or value < least:
                raise ValueError(f"{size.name} must be at least {least}, and a whole number")
        if self.lookahead not in (1, 3):
            raise ValueError("lookahead must be 1 or 3")
        if bool(self.extra_width) != bool(self.steering_width):
            raise ValueError("extra_width and steering_width must both be 0, or both be above it")

    @property
    def fewest_weights(self) -> int:
        """A lower bound on the model's size, by which a file that cannot hold it is refused before it is built."""
        analysis = self.pitch_width**2 + self.couplings * self.analysis_width**2
        fill = self.frame_depth * self.frame_width**2 + self.step_depth * self.step_width**2
        rates = self.extra_width**2 + self.steering_width**2
        return 4 * (analysis + fill + rates + self.refiner_depth * self.refiner_width**2)
