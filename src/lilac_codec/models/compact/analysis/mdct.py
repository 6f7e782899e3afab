"""An orthonormal MDCT with a sine window: a rotation across each inner block edge, then a DCT-IV of each block.

The rotation is the folding of time-domain aliasing cancellation (TDAC; Princen and Bradley, 1986).
"""

import math

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis.constants import BLOCKS
from lilac_codec.models.compact.analysis.layers import Tables
from lilac_codec.models.state import Carried, Slot, StreamState


class Mdct(Tables):
    """`[batch, samples]` to and from `[batch, frames, 8, size]`. A stream's output lags by half a block."""

    dct: Tensor
    own: Tensor
    mirrored: Tensor
    part_frame = Carried()
    to_fold = Carried()
    to_unfold = Carried()
    delay = Carried()

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        centres = torch.arange(size, dtype=torch.float64) + 0.5
        angle = math.pi / 4 * (1 + centres[: size // 2] / (size / 2))
        self.set_tables(
            dct=torch.cos(math.pi / size * centres[:, None] * centres) * math.sqrt(2 / size),
            own=torch.cat([angle.sin().flip(0), angle.sin()]),
            mirrored=torch.cat([-angle.cos().flip(0), angle.cos()]),
        )

    def forward(self, audio: Tensor, state: StreamState) -> Tensor:
        folded = state.queue(self.part_frame, self._fold(audio, 1, self.to_fold, state), multiple=BLOCKS * self.size)
        return folded.unflatten(1, (folded.shape[1] // (BLOCKS * self.size), BLOCKS, self.size)) @ self.dct

    def inverse(self, spectrum: Tensor, state: StreamState) -> Tensor:
        return self._fold((spectrum @ self.dct).flatten(1), -1, self.to_unfold, state)

    def delayed_inverse(self, spectrum: Tensor, state: StreamState) -> Tensor:
        """The inverse, half a block late: a frame in gives a frame out, with no wait for the next."""
        half = self.size // 2
        return self.rotate(state.window(self.delay, (spectrum @ self.dct).flatten(1), half)[:, :-half], -1)

    def rotate(self, samples: Tensor, sign: int) -> Tensor:
        """Fold (`sign` 1) or unfold (-1) samples that run from the middle of one block to the middle of another."""
        edges = samples.unflatten(1, (samples.shape[1] // self.size, self.size))
        return torch.addcmul(edges * self.own, edges.flip(-1), self.mirrored, value=sign).flatten(1)

    def _fold(self, samples: Tensor, sign: int, slot: Slot, state: StreamState) -> Tensor:
        """The first and the last half block of a clip have no neighbour, and pass unchanged."""
        half = self.size // 2
        start = half * state.is_new(slot)
        if samples.shape[1] < start:
            assert not samples.shape[1], "a stream's first samples come half a block at a time or more"
            return samples
        inner = state.queue(slot, samples[:, start:], multiple=self.size)
        return torch.cat([samples[:, :start], self.rotate(inner, sign), state[slot][:, : half * state.final]], 1)
