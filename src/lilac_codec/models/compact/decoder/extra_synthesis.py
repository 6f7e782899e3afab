"""The projection above 750 b/s: a trial, a correction of what it misses, and then the exact step."""

from typing import NamedTuple

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import GAINS
from lilac_codec.models.compact.analysis.layers import shifted
from lilac_codec.models.compact.decoder.correction import Trial
from lilac_codec.models.compact.decoder.estimator import Estimate
from lilac_codec.models.compact.decoder.headroom import ROUNDING, pitch_risk, tile_faintness
from lilac_codec.models.compact.decoder.projection import Projection, Settled, project, settled
from lilac_codec.models.compact.decoder.steering import Steering
from lilac_codec.models.compact.decoder.synthesis import Synthesis
from lilac_codec.models.compact.extra.bins import nearest_extra
from lilac_codec.models.compact.extra.constants import VALUES
from lilac_codec.models.compact.extra.measure import Expectation
from lilac_codec.models.compact.extra.transform import ExtraAnalysis, Parts
from lilac_codec.models.state import Slot, StreamState

# A value's margin from its bin's edge, in steps, covers how far rounding to 16 bits moves it. For its carrier that is
# so many times the RMS; where not even the second number fits, the frame is searched.
_DEVIATIONS, _FEWEST_DEVIATIONS = 7.0, 6.0
# The measure's movement has long tails, from the pitch tracker, so its part is fitted to the worst of 28,000 frames: a
# least margin, which MP3 needs too, and more by the pitch risk and the roots of the heard and the mean faintness.
_MARGIN, _FOR_RISK, _FOR_HEARD, _FOR_FAINT = 0.09, 0.11, 0.15, 0.1


class Approach(NamedTuple):
    """Frames that have their base values, before the exact step."""

    found: Settled
    parts: Parts
    measured: Tensor  # the extra values, less the carriers


class ExtraSynthesis(Synthesis):
    """Its `values` are the centres of the base's 30 bins and then of the extra ones, as from `to_centres`."""

    def __init__(self, analysis: CompactAnalysis, extra: ExtraAnalysis, steering: Steering, exact: bool) -> None:
        super().__init__(analysis)
        self.extra, self.steering, self.exact = extra, steering, exact
        self.last_risk = Slot(extra, "last_risk")

    def projected(self, initial: Tensor, values: Tensor, state: StreamState, centred: bool = False) -> Projection:
        centres, extra = values.split([1 + GAINS, VALUES], -1)
        expected = self.extra.measure.expect(centres, state)
        if not centred:  # the search's variants have been corrected already
            trial = state.scoped("trial")
            estimate = self.steering.estimator(extra, expected, trial)
            initial = self.corrected(initial, centres, extra, expected, estimate, trial)
        return self.exact_step(self.approach(initial, centres, expected, state, centred), extra, state)

    def approach(
        self, initial: Tensor, centres: Tensor, expected: Expectation, state: StreamState, centred: bool = False
    ) -> Approach:
        found = settled(self.analysis, initial, centres, state, centred)
        parts = self.extra.parted(self.analysis, found.frames, expected, state)
        return Approach(found, parts, self.extra.measure(parts.errors, expected))

    def exact_step(self, near: Approach, extra: Tensor, state: StreamState) -> Projection:
        """The carriers make up what each value lacks, and the gains then restore the base values."""
        (found, parts, measured), carriers = near, self.extra.carriers
        values = measured + parts.carriers
        widest = parts.carriers + nearest_extra(values, extra, 0) - values
        noise = ROUNDING * (extra != 0) * carriers.sensitivity(widest, parts.spectrum).detach()
        margin = (self._measure_margin(near, state).square() + (_DEVIATIONS * noise).square()).sqrt()
        slack = (0.5 - margin).relu()
        missing = (nearest_extra(values, extra, slack) - values) * float(self.exact)
        shape = carriers.inverse(parts.carriers + missing, parts.shape)
        spectrum = found.frames.reshaped(self.analysis, shape, state.scoped("final"))
        excess = (_FEWEST_DEVIATIONS * noise.amax(-1) / 0.5).square().clamp_min(1).log()
        return Projection(spectrum, found.frames.heard, excess_noise=excess)

    def corrected(
        self,
        initial: Tensor,
        centres: Tensor,
        extra: Tensor,
        expected: Expectation,
        estimate: Estimate,
        state: StreamState,
    ) -> Tensor:
        """`initial`, filtered to undo what a trial projection of it misses."""
        measure, steering, sound = self.extra.measure, self.steering, initial - self.analysis.dither
        trial = project(self.analysis, initial.detach(), centres, state)
        errors = measure.errors(trial.spectrum, trial.heard, expected, state).detach()
        chance = self.extra.carriers(trial.spectrum)[0]
        found = Trial(measure.weighted(errors, expected), measure(errors, expected), chance)
        return initial + steering.correction(sound, found, extra, expected, steering.estimator, estimate)

    @torch.no_grad()
    def _measure_margin(self, near: Approach, state: StreamState) -> Tensor:
        """`[batch, frames, 1]`. The tracker lags, so the frame before counts as much."""
        heard = near.found.faintness
        risk = pitch_risk(heard, near.found.frames.heard.pitch_uncertainty)
        before, now = shifted(state.window(self.last_risk, _FOR_RISK * risk + _FOR_HEARD * heard.sqrt(), 1), 2)
        faintness = tile_faintness(self.analysis.split, near.parts.spectrum).mean(-1)
        return (_MARGIN + torch.maximum(before, now) + _FOR_FAINT * faintness.sqrt()).unsqueeze(-1)
