"""What the extra tokens add to the fill: changes of its controls, and of what it tells the refiner."""

import torch
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.layers import Blocks, Tables, normed, shifted, zeroed
from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.decoder.correction import Correction
from lilac_codec.models.compact.decoder.estimator import Estimate, Estimator, unweighted
from lilac_codec.models.compact.decoder.guided import GuidedRefiner
from lilac_codec.models.compact.decoder.overlap import EARLIER, STEPS
from lilac_codec.models.compact.decoder.synthesiser import CONTROLS, ENVELOPE_POINTS, PERIODIC_POINTS
from lilac_codec.models.compact.extra.envelope import BANDS
from lilac_codec.models.compact.extra.measure import ERRORS, Expectation
from lilac_codec.models.state import Carried, StreamState

_HINTS = 16  # what the estimator tells each step besides its errors


class Steering(Tables):
    """Holds all the decoder's weights for the higher rates. Its own network runs at the rate of the fill's steps."""

    reach: Tensor
    context = Carried()
    waiting = Carried()
    last_guide = Carried()
    waiting_guide = Carried()

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        width, inputs = config.step_width, (2 + EARLIER) * (ERRORS // STEPS + _HINTS)
        self.estimator, self.correction = Estimator(config), Correction()
        self.hints, self.stem = nn.Linear(config.steering_width, STEPS * _HINTS), nn.Linear(inputs, width)
        self.blocks = Blocks(width, [(2, 0)] * 2)
        self.direct, self.gate = zeroed(inputs, 2 * CONTROLS), zeroed(width, 2 * CONTROLS)
        self.head, self.to_hidden = zeroed(width, 2 * CONTROLS), zeroed(width, width)
        sizes = width, config.refiner_width, config.refiner_depth
        self.refiner = GuidedRefiner(*sizes) if config.refiner_width else None
        self.set_tables(reach=torch.tensor([0.3] * ENVELOPE_POINTS + [0.4] * PERIODIC_POINTS + [0.03, 0.4]))

    def forward(
        self, estimate: Estimate, expected: Expectation, raw: Tensor, hidden: Tensor, state: StreamState
    ) -> tuple[Tensor, Tensor]:
        """Changes `raw` and `hidden`, which are as from `Fill.controls`, and may lag the other two.

        The new `hidden` is for `self.refiner`.
        """
        errors = unweighted(estimate.errors, expected)
        parts = [2 * errors.flatten(-2), self.hints(estimate.hidden)]
        steps = torch.cat([part.unflatten(-1, (STEPS, int(part.shape[-1]) // STEPS)) for part in parts], -1)
        around = torch.cat(shifted(state.window(self.context, steps.flatten(1, 2), 1, EARLIER), 2 + EARLIER), -1)
        around = state.queue(self.waiting, around, take=hidden.shape[1])
        own = normed(self.blocks(hidden + self.stem(around), state))
        change = 2 * (0.5 * self.gate(own)).sigmoid() * self.direct(around) + 0.5 * self.head(own)
        change = change.unflatten(-1, (2, CONTROLS)).flatten(1, 2) * self.reach
        guide = state.queue(self.waiting_guide, self._guide(errors, estimate, expected, state), take=hidden.shape[1])
        return raw + change, torch.cat([hidden + 0.5 * self.to_hidden(own), guide], -1)

    def _guide(self, errors: Tensor, estimate: Estimate, expected: Expectation, state: StreamState) -> Tensor:
        """Of the refiner's two windows in a block, the second is the measure's, and the first lies between two."""
        weights = expected.weights[..., :BANDS].detach().square()
        parts = [(expected.blocks + errors)[..., :BANDS], estimate.sent.unsqueeze(-1) * weights / (weights + 0.1)]
        before, now = shifted(state.window(self.last_guide, torch.cat(parts, -1).flatten(1, 2), 1), 2)
        return torch.cat([(before + now) / 2, now], -1).unflatten(1, (-1, 2)).flatten(2)
