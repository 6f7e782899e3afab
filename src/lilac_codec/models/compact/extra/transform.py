"""The extra analysis: one additive coupling on top of the base's coordinates.

    extra values = measure(the frame with its carriers at zero and its base values as they were) + carriers

Changing the carriers, and then solving for the gains that restore the base values, leaves the first term as it is. So
the decoder reaches any values exactly, and any prefix of them, with no search.
"""

from typing import NamedTuple

from torch import Tensor, nn

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.extra.carriers import Carriers
from lilac_codec.models.compact.extra.frames import Frames
from lilac_codec.models.compact.extra.measure import Expectation, Measure
from lilac_codec.models.state import StreamState


class Parts(NamedTuple):
    """Frames with their carriers taken out."""

    carriers: Tensor
    shape: Tensor  # this and `spectrum` are bare
    spectrum: Tensor
    errors: Tensor  # as from `Measure.errors`


class ExtraAnalysis(nn.Module):
    """Causal, like the base analysis, which each method takes as `base`. Values are `[batch, frames, 160]`."""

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
