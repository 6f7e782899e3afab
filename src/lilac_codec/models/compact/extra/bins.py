"""Extra values, `[..., 160]`, their tokens, `[..., 60]`, and what the tokens tell the decoder: each value's *bin*.

A bin is given by its centre: ±0.5 or ±1.5 if the size is known, ±1 if only the sign is, and 0 if nothing is.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.models.compact.extra.constants import SIZED, VALUES

_FAR = 2.0  # a bin that has no outer edge gets one so much further out


def to_extra_tokens(values: Tensor) -> Tensor:
    first, others = values.split([SIZED, VALUES - SIZED], -1)
    bits = torch.cat([first >= 0, first.abs() >= 1, others >= 0], -1).float().unflatten(-1, (-1, 4))
    return (bits @ _places(bits)).long()


def to_centres(tokens: Tensor) -> Tensor:
    """Any of the last tokens may be `ABSENT`."""
    tokens = tokens.float().unsqueeze(-1)
    bits = ((tokens / _places(tokens)).floor() % 2 * 2 - 1) * (tokens >= 0)
    first, sizes, others = bits.flatten(-2).split([SIZED, SIZED, VALUES - SIZED], -1)
    return torch.cat([first, others], -1) * F.pad(1 + sizes / 2, (0, VALUES - SIZED), value=1.0)


def nearest_extra(values: Tensor, centres: Tensor, slack: Tensor | float) -> Tensor:
    """`values`, moved to half a step less `slack` inside their bins. One that was not sent stays where it is."""
    size, sign = centres.abs(), centres.sign()
    low, high = size - slack - 0.5 * (size == 1), size + slack + _FAR * (size >= 1)
    return torch.where(centres == 0, values, sign * (sign * values).clamp(low, high))


def _places(like: Tensor) -> Tensor:
    return like.new_tensor([8, 4, 2, 1])
