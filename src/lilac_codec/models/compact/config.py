"""The compact model's fixed geometry, and the sizes that a recipe may choose."""

from dataclasses import dataclass, fields

from lilac_codec.layout import SAMPLE_RATE, Layout

LAYOUT = Layout()
BLOCK = 320  # samples in an MDCT block, and bins in its spectrum
BLOCKS = LAYOUT.frame_size // BLOCK  # in a frame
BIN_HZ = SAMPLE_RATE / 2 / BLOCK
# Below 7.2 kHz: the band that survives a trip through 16 kHz, and so the one that carries the tokens.
CORE_BINS = 192
PAIRS = 10  # the last coordinates each hold two values of 4 levels: speech needs more dimensions, not more precision
GAINS = LAYOUT.coordinates - 1 + PAIRS  # one for each value but the level
PITCH_VALUES = 2
MIXED = GAINS - PITCH_VALUES  # the learned values
# Added to every coefficient of that band: 25 dB above 16-bit rounding, which is thus small against any signal.
DITHER = 1.6e-4


@dataclass(frozen=True)
class CompactConfig:
    pitch_width: int = 96
    analysis_width: int = 192
    couplings: int = 4
    frame_width: int = 256
    frame_depth: int = 6
    step_width: int = 160
    step_depth: int = 3

    def __post_init__(self) -> None:
        for size in fields(self):
            if getattr(self, size.name) < 2:
                raise ValueError(f"{size.name} must be at least 2")
