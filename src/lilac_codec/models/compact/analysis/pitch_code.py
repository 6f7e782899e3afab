"""Coordinates 1 and 2: a frame's pitch, coarse and fine, in steps of 33 cents from 51 to 585 Hz.

The fine one runs up through two coarse bins and down through the next two, like a Gray code, so it never jumps.
"""

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis.constants import LAYOUT, STEP

_COARSE_OCTAVES = 0.22
_MIDDLE_BIN = 7  # whose centre is 0 octaves, where frames with no pitch lie
_EDGE = 1 + STEP / 2


def to_code(octaves: Tensor, voiced_blocks: Tensor) -> Tensor:
    """Two `[..., 1]` to `[..., 2]`. Where hardly a block is voiced, the fine value rests at the centre of a bin."""
    coarse = octaves / _COARSE_OCTAVES + _MIDDLE_BIN
    fine = _EDGE * (1 - 2 * ((coarse + 0.5) / 2 % 2 - 1).abs())
    return torch.cat([coarse * STEP - 1, STEP / 2 + (fine - STEP / 2) * voiced_blocks.square().tanh()], -1)


def to_octaves(code: Tensor) -> Tensor:
    """The values of the two tokens, `[..., 2]`, to `[..., 1]`. Only the fine one has a gradient."""
    coarse = ((code[..., :1].detach() + 1) / STEP).round().clamp(0, LAYOUT.levels - 1)
    run = coarse // 2
    position = 2 * run + 0.5 + code[..., 1:] / _EDGE * (1 - 2 * (run % 2))
    return (position.clamp(coarse - 0.5, coarse + 0.5) - _MIDDLE_BIN) * _COARSE_OCTAVES
