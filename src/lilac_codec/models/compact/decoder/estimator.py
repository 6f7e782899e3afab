"""The inverse of the measure: the errors that a frame most likely had, given the bins of its extra values."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import BLOCKS
from lilac_codec.models.compact.analysis.layers import Blocks, normed, zeroed
from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.extra.constants import BIT_COUNTS, REST, VALUES
from lilac_codec.models.compact.extra.gated import Gated
from lilac_codec.models.compact.extra.measure import ERRORS, Expectation
from lilac_codec.models.state import StreamState

_FIRST_VALUES = BIT_COUNTS[:-1]  # that each rate adds


class Estimate(NamedTuple):
    errors: Tensor  # as from `Measure.weighted`
    hidden: Tensor  # [batch, frames, width]
    sent: Tensor  # [batch, frames, 1]: 0 where a frame has no extra tokens, or is too faint for them to say anything


class Estimator(nn.Module):
    """Causal. One bit says little of a value, but a frame's other bits and the frames before it say more."""

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        width = config.steering_width
        self.stem = nn.Linear(config.extra_width + VALUES + len(_FIRST_VALUES), width)
        self.blocks = Blocks(width, [(1, 0), (3, 0)])
        self.mix, self.offset = Gated(VALUES, 2 * width, ERRORS, width, scale=0.3), zeroed(width, ERRORS)

    def forward(self, extra: Tensor, expected: Expectation, state: StreamState) -> Estimate:
        """`extra` is as from `to_centres`."""
        sent = (extra != 0) * expected.active
        told = sent * (extra - REST * (1 - expected.active))
        rates = [3 * sent[..., first : first + 1] for first in _FIRST_VALUES]
        hidden = normed(self.blocks(self.stem(torch.cat([expected.hidden, told, *rates], -1)), state))
        errors = 0.5 * (self.mix(told, hidden) + sent[..., :1] * self.offset(hidden))
        return Estimate(errors.unflatten(-1, (BLOCKS, -1)), hidden, sent[..., :1])


def unweighted(errors: Tensor, expected: Expectation) -> Tensor:
    """In their own units again. An error that counts for little is not worth undoing."""
    weights = expected.weights.detach()
    return errors * weights / (weights.square() + 0.1)
