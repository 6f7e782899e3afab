"""Which values the search must leave alone. This is what keeps the guarantee at every effort.

Decoding leaves each value in a known range around its token. A value in that range is locked, and so is one that
rounding to 16 bits could have pushed out of it. So all of decoded audio's values are locked, and it keeps its tokens.
"""

import torch
from torch import Tensor

from lilac_codec.models.base import Model
from lilac_codec.models.space import SearchSpace
from lilac_codec.models.state import StreamState

_FLOAT_ERROR = 0.005  # in steps
_ROUNDING = 2**-15 / 12**0.5  # its RMS
_PROBES, _AT_ONCE = 16, 4
# The allowance is so many times the RMS movement under rounding. The probes are louder than rounding, so that they
# also meet what is not linear, such as a pitch that is about to tip.
_DEVIATIONS, _LOUDER = 10.0, 3.0


def unlocked(model: Model, space: SearchSpace, audio: Tensor, positions: Tensor, start: int = 0) -> Tensor:
    """Booleans like `positions`, the analysis of `audio`: true where a value may move, from the frame `start` on."""
    excess = space.excess(positions) - _FLOAT_ERROR
    excess[:, :start] = 0
    if not (excess > 0).any():
        return excess > 0
    return excess > _DEVIATIONS * rounding_movement(model, space, audio)


def rounding_movement(model: Model, space: SearchSpace, audio: Tensor) -> Tensor:
    """`[1, frames, values]`: how many steps, RMS, noise like that of 16-bit rounding moves each value of `audio`."""

    def analysed(clips: Tensor) -> Tensor:
        return space.positions(model.unrounded(clips, StreamState()))

    generator, still = torch.Generator().manual_seed(0), analysed(audio)
    squares = torch.zeros_like(still)
    for _ in range(_PROBES // _AT_ONCE):
        noise = (torch.rand(_AT_ONCE, audio.shape[1], generator=generator) - 0.5).to(audio) * 12**0.5
        squares += (analysed(audio + _LOUDER * _ROUNDING * noise) - still).square().sum(0)
    return (squares / _PROBES).sqrt() / _LOUDER
