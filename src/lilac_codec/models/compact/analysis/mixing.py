"""The invertible map from a frame's gains to its pitch values and learned values, given the features."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import MIXED, PITCH_VALUES
from lilac_codec.models.compact.analysis.features import FEATURES, Features
from lilac_codec.models.compact.analysis.layers import Block, Blocks, normed, shifted, zeroed
from lilac_codec.models.state import Carried, Slot, StreamState

# Per neper of gain. Below this, a small mismatch in a coordinate would need a large change of gain.
_LEAST_SINGULAR_VALUE = 0.06
# Gains count ever more beyond this many standard deviations, so that the unlikeliest tokens still have a spectrum
# whose range fits in float32.
_KNEE = 2.5
# Per standard deviation of the gain that makes a pitch value invertible: a thirteenth of a step, so it hardly blurs it.
_PITCH_GAIN = 0.01
# Beyond what speech has, that gain counts more, so that it can make up for a synthesis of the wrong pitch. Any
# steeper, and rounding or MP3 would shake the token.
_PITCH_KNEE, _FAR_PITCH_GAIN = 4.0, 0.05


class Condition(NamedTuple):
    pitch_code: Tensor  # [batch, frames, 2]
    shift: Tensor  # [batch, frames, MIXED]
    hidden: Tensor  # [batch, frames, width]


class Coupling(nn.Module):
    """Moves the odd or the even values by a bounded function of the others, in this frame and the last.

    This is the additive coupling of NICE (Dinh, Krueger and Bengio, 2014).
    """

    last_forward = Carried()
    last_inverse = Carried()

    def __init__(self, width: int, parity: int) -> None:
        super().__init__()
        self.moved: Tensor
        self.register_buffer("moved", (torch.arange(MIXED) % 2 == parity).float(), persistent=False)
        self.lift, self.block, self.head = nn.Linear(2 * MIXED, width), Block(width), zeroed(width, MIXED)

    def forward(self, z: Tensor, hidden: Tensor, state: StreamState) -> Tensor:
        return z + self._move(z, hidden, self.last_forward, state)

    def inverse(self, z: Tensor, hidden: Tensor, state: StreamState) -> Tensor:
        return z - self._move(z, hidden, self.last_inverse, state)

    def _move(self, z: Tensor, hidden: Tensor, slot: Slot, state: StreamState) -> Tensor:
        fixed = torch.cat(shifted(state.window(slot, z * (3 - 3 * self.moved), 1), 2), -1)
        return 0.5 * self.moved * self.head(normed(self.block(self.lift(fixed) + hidden, state))).mul(0.5).tanh()


class Mixer(nn.Module):
    """A stretch of the tails, a matrix, a shift and additive couplings, on `[batch, frames, GAINS]`.

    The pitch values pass by all that is learned, which would only blur them.
    """

    def __init__(self, width: int, couplings: int) -> None:
        super().__init__()
        # The first learned value starts as the pitch's slope.
        self.matrix = nn.Parameter(torch.diag(torch.tensor([0.02] + [0.4] * (MIXED - 1))))
        self.stem, self.blocks = nn.Linear(FEATURES, width), Blocks(width, [(1, 0)] * 2)
        self.direct_shift, self.learned_shift = zeroed(FEATURES, MIXED), zeroed(width, MIXED)
        self.couplings = nn.ModuleList(Coupling(width, index % 2) for index in range(couplings))

    def condition(self, features: Features, state: StreamState) -> Condition:
        hidden = normed(self.blocks(self.stem(features.stacked), state))
        shift = 0.15 * (self.direct_shift(features.stacked) + self.learned_shift(hidden))
        return Condition(features.pitch_code, shift + F.pad(features.pitch_slope, (0, MIXED - 1)), hidden)

    def forward(self, gains: Tensor, condition: Condition, state: StreamState) -> Tensor:
        carriers, z = gains.split([PITCH_VALUES, MIXED], -1)
        z = _KNEE * torch.sinh((z / _KNEE).clamp(-20, 20)) @ self.matrix + condition.shift
        for coupling in self.couplings:
            z = coupling(z, condition.hidden, state)
        return torch.cat([condition.pitch_code + bent(carriers, _PITCH_KNEE, _PITCH_GAIN, _FAR_PITCH_GAIN), z], -1)

    def inverse(self, z: Tensor, condition: Condition, state: StreamState) -> Tensor:
        code, z = z.split([PITCH_VALUES, MIXED], -1)
        for coupling in reversed(self.couplings):
            assert isinstance(coupling, Coupling)
            z = coupling.inverse(z, condition.hidden, state)
        carriers = bent(code - condition.pitch_code, _PITCH_KNEE * _PITCH_GAIN, 1 / _PITCH_GAIN, 1 / _FAR_PITCH_GAIN)
        stretched = (z - condition.shift) @ torch.linalg.inv(self.matrix)
        return torch.cat([carriers, _KNEE * torch.asinh(stretched / _KNEE)], -1)

    @torch.no_grad()
    def keep_invertible(self, spread: Tensor) -> None:
        """Training calls this after each step. `spread` is each gain's unit in nepers."""
        spread = spread[PITCH_VALUES:]
        left, values, right = torch.linalg.svd(self.matrix / spread[:, None])
        if values[-1] < _LEAST_SINGULAR_VALUE:
            self.matrix.copy_(spread[:, None] * left * values.clamp_min(_LEAST_SINGULAR_VALUE) @ right)


def bent(x: Tensor, knee: float, near_slope: float, far_slope: float) -> Tensor:
    """Odd and piecewise linear."""
    near = x.clamp(-knee, knee)
    return near_slope * near + far_slope * (x - near)
