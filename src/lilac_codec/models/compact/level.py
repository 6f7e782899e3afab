"""Coordinate 0: a frame's RMS on a power-law scale, from -77 dBFS at token 0 to -12 dBFS at token 15."""

import torch
from torch import Tensor

from lilac_codec.models.compact.config import DITHER, LAYOUT

STEP = 2 / (LAYOUT.levels - 1)
# Decoded levels keep this far inside their cell: MP3 encoders lower the volume by 0.45 dB at 128 kb/s.
_MARGIN = 10 ** (0.6 / 20)
_QUIETEST, _LOUDEST = 0.75 * DITHER, 10 ** (-10 / 20)  # the dither alone; as loud as peaks allow


def to_level(rms: Tensor) -> Tensor:
    return (rms**0.2 - 0.4625) / 0.2925


def to_rms(level: Tensor) -> Tensor:
    return (0.2925 * level + 0.4625) ** 5


def rms_in_cell(rms: Tensor, value: Tensor) -> Tensor:
    """The RMS nearest to `rms` whose level is safely inside the cell of the token `value`."""
    low = (to_rms(value - STEP / 2) * _MARGIN).clamp_min(_QUIETEST)
    high = torch.where(value > 1 - STEP / 2, _LOUDEST, to_rms(value + STEP / 2) / _MARGIN)
    return rms.clamp(low, high)
