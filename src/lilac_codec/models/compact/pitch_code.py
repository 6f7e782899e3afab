"""Coordinates 1 and 2: a frame's pitch, coarse and fine, in steps of 33 cents from 51 to 585 Hz.

The fine one runs up through two coarse cells and down through the next two, like a Gray code, so it never jumps.
"""

import torch
from torch import Tensor

from lilac_codec.models.compact.config import LAYOUT
from lilac_codec.models.compact.level import STEP

_CELL_OCTAVES = 0.22
_MIDDLE_CELL = 7  # whose centre is 0 octaves, where frames with no pitch lie
_EDGE = 1 + STEP / 2


def to_code(octaves: Tensor, voiced_blocks: Tensor) -> Tensor:
    """Two `[..., 1]` to `[..., 2]`. Where hardly a block is voiced, the fine value rests at the centre of a cell."""
    cell = octaves / _CELL_OCTAVES + _MIDDLE_CELL
    fine = _EDGE * (1 - 2 * ((cell + 0.5) / 2 % 2 - 1).abs())
    return torch.cat([cell * STEP - 1, STEP / 2 + (fine - STEP / 2) * voiced_blocks.square().tanh()], -1)


def to_octaves(code: Tensor) -> Tensor:
    """The values of the two tokens, `[..., 2]`, to `[..., 1]`."""
    cell = ((code[..., :1] + 1) / STEP).round().clamp(0, LAYOUT.levels - 1)
    run = cell // 2
    position = 2 * run + 0.5 + code[..., 1:] / _EDGE * (1 - 2 * (run % 2))
    return (position.clamp(cell - 0.5, cell + 0.5) - _MIDDLE_CELL) * _CELL_OCTAVES
