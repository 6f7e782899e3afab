"""The fill: token values to the controls of a synthesiser, and from there to a draft of the spectrum."""

import torch
from torch import Tensor, nn

from lilac_codec.models.compact.config import BLOCKS, LAYOUT, CompactConfig
from lilac_codec.models.compact.layers import Blocks, zeroed
from lilac_codec.models.compact.level import to_rms
from lilac_codec.models.compact.synthesiser import CONTROLS, Synthesiser
from lilac_codec.models.memory import Memory

_STEPS = BLOCKS // 2  # in a frame
# Two for the frame blocks; the step blocks (4 MDCT blocks) and the synthesiser (2.5) share the third.
LOOKAHEAD_FRAMES = 3


class Fill(nn.Module):
    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        wide, narrow = config.frame_width, config.step_width
        self.stem = nn.Linear(LAYOUT.coordinates + 1, wide)
        self.frames = Blocks(wide, [(1, 1), (2, 1)] + [(1, 0)] * (config.frame_depth - 2))
        self.to_steps = nn.Linear(wide, _STEPS * narrow)
        self.steps = Blocks(narrow, [(2, 1)] * 2 + [(2, 0)] * (config.step_depth - 2))
        self.head = zeroed(narrow, 2 * CONTROLS)
        self.synthesiser = Synthesiser()

    def controls(self, values: Tensor, memory: Memory) -> Tensor:
        """`[batch, frames, 20]` to `[batch, blocks, CONTROLS]`."""
        log_level = to_rms(values[..., :1]).log() + 4
        frames = self.frames(self.stem(torch.cat([2 * values, log_level], -1)), memory)
        steps = self.steps(self.to_steps(frames).unflatten(-1, (_STEPS, self.head.in_features)).flatten(1, 2), memory)
        return self.head(steps).unflatten(-1, (2, CONTROLS)).flatten(1, 2)

    def forward(self, values: Tensor, memory: Memory) -> Tensor:
        """`[batch, frames, 20]` to `[batch, frames, 8, 320]`."""
        return self.synthesiser(self.controls(values, memory), memory)
