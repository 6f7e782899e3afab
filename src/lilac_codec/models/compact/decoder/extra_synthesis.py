"""The projection above 750 b/s: a trial, a correction of what it misses, and then the exact step."""

from typing import NamedTuple

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import GAINS
from lilac_codec.models.compact.decoder.correction import Correction
from lilac_codec.models.compact.decoder.headroom import ROUNDING
from lilac_codec.models.compact.decoder.projection import Projection, Settled, project, settled
from lilac_codec.models.compact.decoder.synthesis import Synthesis
from lilac_codec.models.compact.extra.constants import VALUES
from lilac_codec.models.compact.extra.measure import Expectation
from lilac_codec.models.compact.extra.transform import ExtraAnalysis, Parts, nearest_extra
from lilac_codec.models.state import StreamState

_SLACK = 0.36  # how many steps from its bin's centre decoding may leave an extra value
_DEVIATIONS = 7.0  # so many times the RMS by which 16-bit rounding moves a carrier must lie between it and an edge
_MEASURE_NOISE = 0.9  # and so many steps more, times the root of the faintness, as rounding moves the measure too


class Approach(NamedTuple):
    """Frames that have their base values, before the exact step."""

    found: Settled
    parts: Parts
    measured: Tensor  # the extra values, less the carriers


class ExtraSynthesis(Synthesis):
    """Its `values` are the centres of the base's 30 bins and then of the 120 extra ones, which are 0 if not sent."""

    def __init__(self, analysis: CompactAnalysis, extra: ExtraAnalysis, correction: Correction, exact: bool) -> None:
        super().__init__(analysis)
        self.extra, self.correction, self.exact = extra, correction, exact

    def projected(self, initial: Tensor, values: Tensor, state: StreamState, centred: bool = False) -> Projection:
        expected = self.extra.measure.expect(values[..., :-VALUES], state)
        return self.exact_step(self.approach(initial, values, expected, state, centred), values[..., -VALUES:], state)

    def approach(
        self, initial: Tensor, values: Tensor, expected: Expectation, state: StreamState, centred: bool = False
    ) -> Approach:
        centres, extra = values.split([1 + GAINS, VALUES], -1)
        if not centred:  # the search's variants have been corrected already
            initial = self._corrected(initial, centres, extra, expected, state.scoped("trial"))
        found = settled(self.analysis, initial, centres, state, centred)
        parts = self.extra.parted(self.analysis, found.frames, expected, state)
        return Approach(found, parts, self.extra.measure(parts.errors, expected))

    def exact_step(self, near: Approach, extra: Tensor, state: StreamState) -> Projection:
        """The carriers make up what each value lacks, and the gains then restore the base values."""
        (found, parts, measured), sent, carriers = near, (extra != 0).float(), self.extra.carriers
        values = measured + parts.carriers
        widest = parts.carriers + sent * (nearest_extra(values, extra, 0) - values)
        noise = _DEVIATIONS * ROUNDING * sent * carriers.sensitivity(widest, parts.spectrum).detach()
        room = 0.45 - noise - _MEASURE_NOISE * found.faintness.sqrt().unsqueeze(-1)
        slack = torch.minimum(_SLACK * found.firmness, room.relu())
        missing = sent * (nearest_extra(values, extra, slack) - values) * float(self.exact)
        shape = carriers.inverse(parts.carriers + missing, parts.shape)
        spectrum = found.frames.reshaped(self.analysis, shape, state.scoped("final"))
        return Projection(spectrum, found.frames.heard, excess_noise=(2 * noise.amax(-1)).clamp_min(1).log())

    def _corrected(
        self, initial: Tensor, centres: Tensor, extra: Tensor, expected: Expectation, state: StreamState
    ) -> Tensor:
        measure, dither = self.extra.measure, self.analysis.dither
        trial = project(self.analysis, initial.detach(), centres, state)
        measured = measure(measure.errors(trial.spectrum, trial.heard, expected, state).detach(), expected)
        chance = self.extra.carriers(trial.spectrum)[0]
        return initial + self.correction(initial - dither, measured, chance, extra, expected)
