"""The extra analysis: one additive coupling on top of the base's coordinates.

    extra values = measure(the frame with its carriers at zero and its base values as they were) + carriers

Changing the carriers, and then solving for the gains that restore the base values, leaves the first term as it is. So
the decoder reaches any values exactly, and any prefix of them, with no search.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.extra.carriers import Carriers
from lilac_codec.models.compact.extra.constants import VALUES
from lilac_codec.models.compact.extra.frames import Frames
from lilac_codec.models.compact.extra.measure import Expectation, Measure
from lilac_codec.models.state import StreamState

_FAR = 2.0  # steps


class Parts(NamedTuple):
    """Frames with their carriers taken out."""

    carriers: Tensor
    shape: Tensor  # this and `spectrum` are bare
    spectrum: Tensor
    errors: Tensor  # as from `Measure.errors`


class ExtraAnalysis(nn.Module):
    """Causal, like the base analysis, which each method takes as `base`. Values are `[batch, frames, 120]`."""

    def __init__(self, width: int, dither: Tensor) -> None:
        super().__init__()
        self.carriers, self.measure = Carriers(dither), Measure(width)

    def forward(self, base: CompactAnalysis, frames: Frames, centres: Tensor, state: StreamState) -> Tensor:
        """The values before rounding. `centres` are those of the bins of the frames' first 20 tokens."""
        expected = self.measure.expect(centres, state)
        parts = self.parted(base, frames, expected, state)
        return self.measure(parts.errors, expected) + parts.carriers

    def parted(self, base: CompactAnalysis, frames: Frames, expected: Expectation, state: StreamState) -> Parts:
        carriers, bare = self.carriers(frames.shape)
        spectrum = frames.reshaped(base, bare, state.scoped("bare"))
        return Parts(carriers, bare, spectrum, self.measure.errors(spectrum, frames.heard, expected, state))


def rounded(values: Tensor) -> Tensor:
    """The centres of the values' bins."""
    return values.floor().clamp(-2, 1) + 0.5


def nearest_extra(values: Tensor, centres: Tensor, slack: Tensor | float) -> Tensor:
    """`values`, moved to within `slack` steps of `centres`. The outer bins have no outer edge but a distant one."""
    return values.clamp(centres - slack - _FAR * (centres < -1), centres + slack + _FAR * (centres > 1))


def to_extra_tokens(values: Tensor) -> Tensor:
    """`[..., 120]` to int64 `[..., 60]`."""
    digits = (rounded(values) + 1.5).unflatten(-1, (VALUES // 2, 2))
    return (4 * digits[..., 0] + digits[..., 1]).long()


def to_centres(tokens: Tensor) -> Tensor:
    """60 tokens to the centres of 120 bins. Where a token is `ABSENT`, both its values are 0."""
    tokens = tokens.float()
    high = (tokens / 4).floor()
    return ((torch.stack([high, tokens - 4 * high], -1) - 1.5) * (tokens >= 0).unsqueeze(-1)).flatten(-2)
