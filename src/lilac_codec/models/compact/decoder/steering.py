"""What the extra tokens add to the fill: changes of its controls, and of what it tells the refiner."""

import torch
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.layers import Block, Tables, normed, zeroed
from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.decoder.correction import Correction, rate_flags
from lilac_codec.models.compact.decoder.overlap import EARLIER, STEPS, overlap_steps
from lilac_codec.models.compact.decoder.synthesiser import CONTROLS, ENVELOPE_POINTS, PERIODIC_POINTS
from lilac_codec.models.compact.extra.constants import REST, VALUE_COUNTS, VALUES
from lilac_codec.models.compact.extra.gated import Gated
from lilac_codec.models.compact.extra.measure import audibility
from lilac_codec.models.state import Carried, StreamState


class Steering(Tables):
    """Linear in how the extra values differ from those that the fill expects. With none, it changes nothing."""

    reach: Tensor
    waiting = Carried()
    overlap = Carried()

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        width, wide = config.steering_width, 4 * config.steering_width // 3
        self.expected = zeroed(config.frame_width, VALUES)
        self.stem, self.block = nn.Linear(config.frame_width + len(VALUE_COUNTS) - 1, width), Block(width)
        self.mix = Gated(VALUES, 2 * wide, wide, width)
        self.head = nn.Linear(wide, (STEPS + EARLIER) * 2 * CONTROLS, bias=False)
        self.to_hidden = nn.Linear(2 * CONTROLS, config.step_width, bias=False)
        self.gain = zeroed(config.step_width, 2 * CONTROLS)
        self.correction = Correction(config)
        self.head.weight.data.mul_(0.1)
        nn.init.zeros_(self.to_hidden.weight)
        self.set_tables(reach=torch.tensor([0.15] * ENVELOPE_POINTS + [0.2] * PERIODIC_POINTS + [0.015, 0.2]))

    def surprise(self, centres: Tensor, extra: Tensor, frames: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        """The values less the expected ones, and which were sent. `frames`, the fill's, may lag the other two."""
        sent = (extra != 0) * audibility(centres)
        extra, sent = state.queue(self.waiting, torch.cat([extra, sent], -1), take=frames.shape[1]).split(VALUES, -1)
        return sent * (extra - REST - self.expected(frames)), sent

    def forward(
        self, surprise: Tensor, sent: Tensor, frames: Tensor, hidden: Tensor, state: StreamState
    ) -> tuple[Tensor, Tensor]:
        """What to add to each result of `Fill.controls`, of which `hidden` is the second."""
        context = normed(self.block(self.stem(torch.cat([frames, rate_flags(sent)], -1)), state))
        change = overlap_steps(self.head(self.mix(surprise, context)), self.overlap, state)
        change = change * 2 * (0.5 * self.gain(hidden)).sigmoid()
        return change.unflatten(-1, (2, CONTROLS)).flatten(1, 2) * self.reach, 0.1 * self.to_hidden(change)
