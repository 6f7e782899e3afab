"""The cells that a frame's values are rounded to, and how two coarse values share one 16-level coordinate."""

import torch
from torch import Tensor

from lilac_codec.models.compact.config import GAINS, LAYOUT, PAIRS
from lilac_codec.models.compact.layers import Tables
from lilac_codec.models.compact.level import STEP
from lilac_codec.quantizer import to_tokens, to_values

_FINE = LAYOUT.coordinates - PAIRS  # how many values have a coordinate to themselves
_COARSE_LEVELS, _COARSE_STEP = 4, 3 * STEP  # the same spread then suits both kinds of value
_COARSE_OUTERMOST = _COARSE_STEP * (_COARSE_LEVELS - 1) / 2


class Cells(Tables):
    """Works on `[..., 1 + GAINS]`: the level, and what the mixer makes of the gains."""

    step: Tensor
    outermost: Tensor  # the centre of the last cell

    def __init__(self) -> None:
        super().__init__()
        fine = torch.arange(1 + GAINS) < _FINE
        self.set_tables(step=torch.where(fine, STEP, _COARSE_STEP), outermost=torch.where(fine, 1, _COARSE_OUTERMOST))

    def clamped(self, z: Tensor) -> Tensor:
        return z.clamp(-self.outermost, self.outermost)

    def straight_through(self, z: Tensor) -> Tensor:
        """The centres of the cells, for training: the gradient stops only beyond the outer cells."""
        edge = self.outermost + self.step / 2
        inside = z.clamp(-edge, edge)
        centres = self.unpaired(to_values(to_tokens(self.paired(z), LAYOUT.levels), LAYOUT.levels))
        return inside + (centres - inside).detach()

    def nearest_within(self, z: Tensor, centres: Tensor, slack: Tensor) -> Tensor:
        """`z`, moved to within `slack` steps of `centres`. The outer cells have no outer edge but a distant one."""
        low = torch.where(centres < self.step / 2 - self.outermost, -2 * self.outermost, centres - slack * self.step)
        high = torch.where(centres > self.outermost - self.step / 2, 2 * self.outermost, centres + slack * self.step)
        return z.clamp(low, high)

    @staticmethod
    def paired(z: Tensor) -> Tensor:
        """The 20 kept coordinates. Where two coarse values lie within their cells is discarded."""
        digits = to_tokens(z[..., _FINE:] / _COARSE_OUTERMOST, _COARSE_LEVELS)
        shared = to_values(_COARSE_LEVELS * digits[..., 0::2] + digits[..., 1::2], LAYOUT.levels)
        return torch.cat([z[..., :_FINE], shared], -1)

    @staticmethod
    def unpaired(values: Tensor) -> Tensor:
        """The values of 20 tokens to the centres of their cells."""
        tokens = to_tokens(values[..., _FINE:], LAYOUT.levels)
        digits = torch.stack([tokens // _COARSE_LEVELS, tokens % _COARSE_LEVELS], -1).flatten(-2)
        return torch.cat([values[..., :_FINE], to_values(digits, _COARSE_LEVELS) * _COARSE_OUTERMOST], -1)
