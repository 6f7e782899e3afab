"""The invertible map from a frame's gains to its 19 learned coordinates, given the features."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.models.compact.config import GAINS
from lilac_codec.models.compact.features import FEATURES, PITCH_SUMMARIES, Features
from lilac_codec.models.compact.layers import Block, Blocks, shifted, zeroed
from lilac_codec.models.memory import Memory

# Per neper of gain. Below this, a small mismatch in a coordinate would need a large change of gain.
_LEAST_SINGULAR_VALUE = 0.06
# Gains count ever more beyond this many standard deviations, so that the unlikeliest tokens still have a spectrum
# whose range fits in float32.
_KNEE = 2.5


class Condition(NamedTuple):
    shift: Tensor  # [batch, frames, 19]
    hidden: Tensor  # [batch, frames, width]


class Coupling(nn.Module):
    """Moves the odd or the even coordinates by a bounded function of the others, in this frame and the last."""

    def __init__(self, width: int, parity: int) -> None:
        super().__init__()
        self.moved: Tensor
        self.register_buffer("moved", (torch.arange(GAINS) % 2 == parity).float(), persistent=False)
        self.lift, self.block, self.head = nn.Linear(2 * GAINS, width), Block(width), zeroed(width, GAINS)

    def forward(self, z: Tensor, hidden: Tensor, memory: Memory) -> Tensor:
        return z + self._move(z, hidden, memory, "forward")

    def inverse(self, z: Tensor, hidden: Tensor, memory: Memory) -> Tensor:
        return z - self._move(z, hidden, memory, "inverse")

    def _move(self, z: Tensor, hidden: Tensor, memory: Memory, direction: str) -> Tensor:
        fixed = torch.cat(shifted(memory.window((self, direction), z * (3 - 3 * self.moved), 1), 2), -1)
        return 0.5 * self.moved * self.head(self.block(self.lift(fixed) + hidden, memory)).mul(0.5).tanh()


class Mixer(nn.Module):
    """A stretch of the tails, a matrix, a shift and additive couplings, on `[batch, frames, 19]`."""

    def __init__(self, width: int, couplings: int) -> None:
        super().__init__()
        # The last three coordinates start as the pitch, carried by the three weakest gains.
        self.matrix = nn.Parameter(torch.diag(torch.tensor([0.4] * (GAINS - PITCH_SUMMARIES) + [0.08] * 3)))
        self.stem, self.blocks = nn.Linear(FEATURES, width), Blocks(width, [(1, 0)] * 2)
        self.direct_shift, self.learned_shift = zeroed(FEATURES, GAINS), zeroed(width, GAINS)
        self.couplings = nn.ModuleList(Coupling(width, index % 2) for index in range(couplings))

    def condition(self, features: Features, memory: Memory) -> Condition:
        hidden = self.blocks(self.stem(features.stacked), memory)
        shift = 0.15 * (self.direct_shift(features.stacked) + self.learned_shift(hidden))
        return Condition(shift + F.pad(features.pitch_summary, (GAINS - PITCH_SUMMARIES, 0)), hidden)

    def forward(self, gains: Tensor, condition: Condition, memory: Memory) -> Tensor:
        z = (_KNEE * torch.sinh((gains / _KNEE).clamp(-20, 20))) @ self.matrix + condition.shift
        for coupling in self.couplings:
            z = coupling(z, condition.hidden, memory)
        return z

    def inverse(self, z: Tensor, condition: Condition, memory: Memory) -> Tensor:
        for coupling in reversed(self.couplings):
            assert isinstance(coupling, Coupling)
            z = coupling.inverse(z, condition.hidden, memory)
        return _KNEE * torch.asinh((z - condition.shift) @ torch.linalg.inv(self.matrix) / _KNEE)

    @torch.no_grad()
    def keep_invertible(self, spread: Tensor) -> None:
        """Training calls this after each step. `spread` is each gain's unit in nepers."""
        left, values, right = torch.linalg.svd(self.matrix / spread[:, None])
        if values[-1] < _LEAST_SINGULAR_VALUE:
            self.matrix.copy_(spread[:, None] * left * values.clamp_min(_LEAST_SINGULAR_VALUE) @ right)
