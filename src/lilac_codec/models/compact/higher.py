"""The compact model above 750 b/s: its parts for those rates, put together. Tokens are `[batch, frames, count]`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import GAINS, LAYOUT
from lilac_codec.models.compact.decoder.extra_synthesis import ExtraSynthesis
from lilac_codec.models.compact.decoder.fill import Fill
from lilac_codec.models.compact.decoder.steering import Steering
from lilac_codec.models.compact.extra.bins import to_centres, to_extra_tokens
from lilac_codec.models.compact.extra.constants import LAYOUTS, VALUES
from lilac_codec.models.compact.extra.frames import Frames
from lilac_codec.models.compact.extra.transform import ExtraAnalysis
from lilac_codec.models.state import Slot, StreamState
from lilac_codec.quantizer import to_tokens, to_values


@dataclass(frozen=True)
class CompactHigherRates:
    """See `HigherRates`."""

    base: CompactAnalysis
    analysis: ExtraAnalysis
    base_fill: Fill
    steering: Steering
    synthesis: ExtraSynthesis
    layouts = LAYOUTS[1:]

    def encode(self, audio: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        spectrum = self.base.spectrum(audio, state)
        if not spectrum.shape[1]:
            return self._nothing(audio), audio.new_zeros(len(audio), 0, 1 + GAINS + VALUES)
        frames = Frames.of(self.base, spectrum, state)
        return self._extended(to_tokens(self.base.fsq.paired(frames.z), LAYOUT.levels), frames, state)

    def extend(self, audio: Tensor, tokens: Tensor, state: StreamState) -> Tensor:
        spectrum = state.queue(Slot(self.analysis, "waiting"), self.base.spectrum(audio, state), take=tokens.shape[1])
        if not spectrum.shape[1]:
            return self._nothing(audio)
        return self._extended(tokens, Frames.of(self.base, spectrum, state), state)[0]

    def centres(self, tokens: Tensor) -> Tensor:
        """Of the bins, as `ExtraSynthesis` takes them."""
        return torch.cat([self._base_centres(tokens), to_centres(tokens[..., LAYOUT.coordinates :])], -1)

    def fill(self, tokens: Tensor, state: StreamState) -> Tensor:
        centres, extra = self.centres(tokens).split([1 + GAINS, VALUES], -1)
        expected = self.analysis.measure.expect(centres, state.scoped("fill"))
        estimate = self.steering.estimator(extra, expected, state)
        raw, hidden = self.steering(estimate, expected, *self.base_fill.controls(centres, state), state)
        return self.base_fill.play(raw, hidden, state, self.steering.refiner)

    def inverse(self, tokens: Tensor, filled: Tensor, state: StreamState) -> Tensor:
        return self.synthesis.samples(self.centres(tokens), filled, state)

    def _extended(self, tokens: Tensor, frames: Frames, state: StreamState) -> tuple[Tensor, Tensor]:
        values = self.analysis(self.base, frames, self._base_centres(tokens), state)
        return torch.cat([tokens, to_extra_tokens(values)], -1), torch.cat([frames.z, values], -1)

    def _base_centres(self, tokens: Tensor) -> Tensor:
        return self.base.fsq.unpaired(to_values(tokens[..., : LAYOUT.coordinates], LAYOUT.levels))

    @staticmethod
    def _nothing(audio: Tensor) -> Tensor:
        return audio.new_zeros(len(audio), 0, LAYOUTS[-1].coordinates, dtype=torch.int64)
