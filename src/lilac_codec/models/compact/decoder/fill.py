"""Tokens to an initial synthesis: a network at 9.4 and 37.5 Hz plays the synthesiser, and steers the refiner."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import BLOCKS, MIXED, PITCH_VALUES
from lilac_codec.models.compact.analysis.fsq import Fsq
from lilac_codec.models.compact.analysis.layers import Blocks, Tables, normed, shifted, zeroed
from lilac_codec.models.compact.analysis.level import to_rms
from lilac_codec.models.compact.analysis.pitch import LAG_BLOCKS
from lilac_codec.models.compact.analysis.pitch_code import to_octaves
from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.decoder.overlap import EARLIER, STEPS, overlap_steps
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


class Fill(Tables, ABC):
    """The synthesiser and the refiner wait for 2 blocks each. A subclass says how far ahead the network looks."""

    reach: Tensor
    level_weights: Tensor
    pitch_weights: Tensor
    outline_controls: Tensor
    context = Carried()
    waiting_outline = Carried()

    def __init__(self, config: CompactConfig, after: int, steps: int) -> None:
        """Some blocks look `after` frames or steps ahead, and a frame has a say in so many `steps`."""
        super().__init__()
        wide, narrow = config.frame_width, config.step_width
        self.stem = nn.Linear(3 * (MIXED + 2), wide)
        self.frames = Blocks(wide, [(1, 0), (3 - after, after)] + [(1, 0)] * (config.frame_depth - 2))
        self.to_steps = nn.Linear(wide, steps * narrow)
        self.steps = Blocks(narrow, [(3 - after, after)] * 2 + [(2, 0)] * (config.step_depth - 2))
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
            level, code, mixed = values.split([1, PITCH_VALUES, MIXED], -1)
            inputs, outline = self._read(torch.cat([to_rms(level).log() + 4, to_octaves(code), 2 * mixed], -1), state)
        frames = normed(self.frames(self.stem(inputs).float(), state))
        hidden = normed(self.steps(self._spread(self.to_steps(frames).float(), state), state))
        with full_precision(values.device):
            detail = self.head(hidden).unflatten(-1, (2, CONTROLS)).flatten(1, 2) * self.reach
            outline = state.queue(self.waiting_outline, outline, take=detail.shape[1])
            return detail + outline @ self.outline_controls, hidden

    def play(self, raw: Tensor, hidden: Tensor, state: StreamState, refiner: Refiner | None = None) -> Tensor:
        """What `controls` gives, to `[batch, frames, 8, 320]`; by default with the fill's own refiner."""
        with full_precision(raw.device):
            if self.refiner is None:
                return self.synthesiser(raw, state)
            return (refiner or self.refiner)(*self.synthesiser.sources(raw, state), hidden, state)

    def forward(self, values: Tensor, state: StreamState) -> Tensor:
        """`[batch, frames, 20]` to `[batch, frames, 8, 320]`."""
        return self.play(*self.controls(Fsq.unpaired(values), state), state)

    @abstractmethod
    def _read(self, known: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        """The network's input, and the outline that it adds to: level and pitch, interpolated to each block."""

    @abstractmethod
    def _spread(self, steps: Tensor, state: StreamState) -> Tensor:
        """What `to_steps` gives for each frame, to `[batch, steps, width]`."""


class LiveFill(Fill):
    """Waits for one frame in all. Its network is causal, and a frame also has a say in the half frame before it."""

    overlap = Carried()
    outline_overlap = Carried()

    def __init__(self, config: CompactConfig) -> None:
        super().__init__(config, after=0, steps=STEPS + EARLIER)

    def _read(self, known: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        earlier, before, now = shifted(state.window(self.context, known, 2), 3)
        inputs, to_levels, to_pitches = _inputs(now, before, earlier)
        level, pitch, half = to_levels[..., :1], to_pitches[..., :1] / 3, BLOCKS // 2
        own = now[..., None, :2] + torch.stack([level * self.level_weights[0], pitch * self.pitch_weights[0]], -1)
        back = -torch.stack([level * self.level_weights[1, half:], pitch * self.pitch_weights[1, half:]], -1)
        outline = overlap_steps(torch.cat([own, back], -2).flatten(-2), self.outline_overlap, state)
        return inputs, outline.unflatten(-1, (2, 2)).flatten(1, 2)

    def _spread(self, steps: Tensor, state: StreamState) -> Tensor:
        return overlap_steps(steps, self.overlap, state)


class LongFill(Fill):
    """Waits for three frames: one for the stem, one for the frame blocks, and one for all that follows."""

    def __init__(self, config: CompactConfig) -> None:
        super().__init__(config, after=1, steps=STEPS)

    def _read(self, known: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        before, now, after = shifted(state.window(self.context, known, 1, 1), 3)
        inputs, to_levels, to_pitches = _inputs(now, before, after)
        level, pitch = (
            now[..., :1] + to_levels @ self.level_weights,
            now[..., 1:2] + to_pitches @ self.pitch_weights / 3,
        )
        return inputs, torch.stack([level, pitch], -1).flatten(1, 2)

    def _spread(self, steps: Tensor, state: StreamState) -> Tensor:
        return steps.unflatten(-1, (STEPS, self.head.in_features)).flatten(1, 2)


def _inputs(now: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A frame and two neighbours, to the network's input and the steps in level and in pitch to each neighbour."""
    level, pitch = now[..., :1], now[..., 1:2]
    to_levels = torch.cat([first[..., :1], second[..., :1]], -1) - level
    to_pitches = torch.tanh(3 * (torch.cat([first[..., 1:2], second[..., 1:2]], -1) - pitch))  # a leap is a gap
    inputs = [level, to_levels, 2 * pitch, 2 * to_pitches, now[..., 2:], first[..., 2:] / 2, second[..., 2:] / 2]
    return torch.cat(inputs, -1), to_levels, to_pitches


def _neighbour_weights(lag: int) -> Tensor:
    """`[2, 8]`: each block's share of the last and the next frame's value, where a value is `lag` blocks late."""
    frames = (torch.arange(BLOCKS) + 0.5 + lag) / BLOCKS - 0.5
    return torch.stack([-frames, frames]).relu()
