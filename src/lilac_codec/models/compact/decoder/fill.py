"""Tokens to an initial synthesis: a network at 9.4 and 37.5 Hz plays the synthesiser, and steers the refiner."""

import torch
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import BLOCKS, MIXED, PITCH_VALUES
from lilac_codec.models.compact.analysis.fsq import Fsq
from lilac_codec.models.compact.analysis.layers import Blocks, Tables, normed, shifted, zeroed
from lilac_codec.models.compact.analysis.level import to_rms
from lilac_codec.models.compact.analysis.pitch import LAG_BLOCKS
from lilac_codec.models.compact.analysis.pitch_code import to_octaves
from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.decoder.refiner import Refiner
from lilac_codec.models.compact.decoder.synthesiser import (
    CONTROLS,
    ENVELOPE_POINTS,
    PERIODIC_POINTS,
    PITCH_CONTROL,
    Synthesiser,
)
from lilac_codec.models.precision import full_precision
from lilac_codec.models.state import Carried, StreamState

_STEPS = BLOCKS // 2  # in a frame
# One for the stem and one for the frame blocks. The step blocks (4 MDCT blocks), the synthesiser (2) and the
# refiner (2) share one.
LOOKAHEAD_FRAMES = 3


class Fill(Tables):
    reach: Tensor
    level_weights: Tensor
    pitch_weights: Tensor
    outline_controls: Tensor
    context = Carried()
    waiting_outline = Carried()

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        wide, narrow = config.frame_width, config.step_width
        self.stem = nn.Linear(3 * (MIXED + 2), wide)
        self.frames = Blocks(wide, [(1, 0), (2, 1)] + [(1, 0)] * (config.frame_depth - 2))
        self.to_steps = nn.Linear(wide, _STEPS * narrow)
        self.steps = Blocks(narrow, [(2, 1)] * 2 + [(2, 0)] * (config.step_depth - 2))
        self.head = zeroed(narrow, 2 * CONTROLS)
        self.synthesiser = Synthesiser()
        self.refiner = Refiner(narrow, config.refiner_width, config.refiner_depth) if config.refiner_width else None
        control = torch.arange(CONTROLS)
        self.set_tables(
            # One learning rate must suit an envelope that spans 100 dB and a pitch that is heard to a few cents.
            reach=torch.tensor([4.0] * ENVELOPE_POINTS + [2.0] * PERIODIC_POINTS + [0.4, 2.0]),
            level_weights=_neighbour_weights(0),
            pitch_weights=_neighbour_weights(LAG_BLOCKS),
            outline_controls=torch.stack([0.5 * (control < ENVELOPE_POINTS), 1.0 * (control == PITCH_CONTROL)]),
        )

    def controls(self, values: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        """Bins' centres, `[batch, frames, 1 + GAINS]`, to `[batch, blocks, CONTROLS]` and the hidden steps."""
        with full_precision(values.device):  # in bf16 the pitch would move by whole cents
            inputs, outline = self._read(values, state)
        frames = self.frames(self.stem(inputs).float(), state)
        steps = self.to_steps(normed(frames)).float().unflatten(-1, (_STEPS, self.head.in_features)).flatten(1, 2)
        hidden = normed(self.steps(steps, state))
        with full_precision(values.device):
            detail = self.head(hidden).unflatten(-1, (2, CONTROLS)).flatten(1, 2) * self.reach
            outline = state.queue(self.waiting_outline, outline, take=detail.shape[1])
            return detail + outline @ self.outline_controls, hidden

    def play(self, raw: Tensor, hidden: Tensor, state: StreamState) -> Tensor:
        """What `controls` gives, to `[batch, frames, 8, 320]`."""
        with full_precision(raw.device):
            if self.refiner is None:
                return self.synthesiser(raw, state)
            return self.refiner(*self.synthesiser.sources(raw, state), hidden, state)

    def forward(self, values: Tensor, state: StreamState) -> Tensor:
        """`[batch, frames, 20]` to `[batch, frames, 8, 320]`."""
        return self.play(*self.controls(Fsq.unpaired(values), state), state)

    def _read(self, values: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        """The network's input, and the outline that it adds to: level and pitch, interpolated to each block."""
        level, code, mixed = values.split([1, PITCH_VALUES, MIXED], -1)
        known = torch.cat([to_rms(level).log() + 4, to_octaves(code), 2 * mixed], -1)
        before, now, after = shifted(state.window(self.context, known, 1, 1), 3)
        level, pitch = now[..., :1], now[..., 1:2]
        to_levels = torch.cat([before[..., :1], after[..., :1]], -1) - level
        to_pitches = torch.tanh(3 * (torch.cat([before[..., 1:2], after[..., 1:2]], -1) - pitch))  # a leap is a gap
        outline = torch.stack([level + to_levels @ self.level_weights, pitch + to_pitches @ self.pitch_weights / 3], -1)
        inputs = [level, to_levels, 2 * pitch, 2 * to_pitches, now[..., 2:], before[..., 2:] / 2, after[..., 2:] / 2]
        return torch.cat(inputs, -1), outline.flatten(1, 2)


def _neighbour_weights(lag: int) -> Tensor:
    """`[2, 8]`: each block's share of the last and the next frame's value, where a value is `lag` blocks late."""
    frames = (torch.arange(BLOCKS) + 0.5 + lag) / BLOCKS - 0.5
    return torch.stack([-frames, frames]).relu()
