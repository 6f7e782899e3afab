"""What a model offers the encoder's search. This default suits any model whose decoding has a gradient."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.layout import Layout
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import to_values

# The search listens through Hann windows of 32 ms, which resolve a low voice's harmonics. One is centred on each hop.
WINDOW, HOP = 768, 320


def band_powers(audio: Tensor, bank: Tensor) -> Tensor:
    """`[batch, samples]` to `[batch, hops, bands]`, where `bank` is `[WINDOW // 2 + 1, bands]`."""
    margin = (WINDOW - HOP) // 2
    windows = F.pad(audio, (margin, margin + -audio.shape[1] % HOP)).unfold(1, WINDOW, HOP)
    spectrum = torch.fft.rfft(windows * torch.hann_window(WINDOW, device=audio.device))
    return (spectrum.real.square() + spectrum.imag.square()) @ bank / (0.375 * WINDOW)  # 1 a bin, for unit noise


class SearchSpace:
    """All the values that encoding rounds, as *positions*: `[batch, frames, values]`, in steps from the lowest level.

    Whole positions are tokens.
    """

    # The most audio that is searched at once. A gradient through a whole decoder takes much memory.
    window_seconds: ClassVar[float] = 2.0
    has_forecast: ClassVar[bool] = False

    def __init__(self, layout: Layout, decoded: Callable[[Tensor, StreamState], Tensor]) -> None:
        """`decoded` gives the samples for values that need not be quantised."""
        self.decoded, self.levels, self.values = decoded, layout.levels, layout.coordinates

    def positions(self, unrounded: Tensor) -> Tensor:
        """From `Model.unrounded`."""
        return (unrounded + 1) * ((self.levels - 1) / 2)

    def nearest(self, positions: Tensor) -> Tensor:
        """The whole positions that plain encoding chooses."""
        return positions.round().clamp(0, self.levels - 1)

    def tokens(self, whole: Tensor) -> Tensor:
        """int64 `[batch, frames, coordinates]`."""
        return whole.long()

    def excess(self, positions: Tensor) -> Tensor:
        """How many steps each lies outside the range in which decoding leaves its token, in float. 0 inside it."""
        return (positions - self.nearest(positions)).abs()

    def bounds(self, whole: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and the highest position that the search may try in place of each."""
        return torch.zeros_like(whole), torch.full_like(whole, self.levels - 1)

    def render(self, positions: Tensor, seed: int) -> Tensor:
        """`[batch, samples]`: what decoding would give, for positions that need not be whole."""
        return self.decoded(self._values(positions), StreamState(seed=seed))

    def forecast(self, positions: Tensor, bank: Tensor) -> Tensor:
        """A far cheaper guess at the `band_powers` of `render`. If the model `has_forecast`, gradients come from it."""
        raise NotImplementedError

    def _values(self, positions: Tensor) -> Tensor:
        return to_values(positions, self.levels)
