"""What the compact model offers the encoder's search: where decoding leaves values, and a forecast of its spectrum."""

from __future__ import annotations

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import BIN_HZ, CORE_BINS, LAYOUT
from lilac_codec.models.compact.analysis.level import to_level, to_rms
from lilac_codec.models.compact.analysis.pitch import MID_PITCH_HZ
from lilac_codec.models.compact.analysis.spectra import mel_points
from lilac_codec.models.compact.decoder.fill import Fill
from lilac_codec.models.compact.decoder.projection import SLACK, nearest_within, project, rms_in_bin
from lilac_codec.models.compact.decoder.synthesis import Synthesis
from lilac_codec.models.compact.decoder.synthesiser import (
    ENVELOPE_POINTS,
    PERIODIC_POINTS,
    PITCH_RANGE,
    Controls,
    read_controls,
)
from lilac_codec.models.space import WINDOW, SearchSpace
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import to_tokens

_COARSE, _FINE = 1, 2  # the pitch values
_FINE_STEPS = 8  # in a coarse bin
_HZ = SAMPLE_RATE / WINDOW  # between bins
_RESOLVED, _POOLED = 81, 4  # harmonics are drawn up to 2.5 kHz; above, one point stands for so many bins
# Fitted to real decodes: the width of a harmonic, the power between two, and the share of each neighbouring block.
_LOBE_HZ, _VALLEY, _SPILL = 18.0, 0.003, 0.06
_PHASE_STRIDE = 2654435761  # the golden section of a turn


class CompactSpace(SearchSpace):
    window_seconds = 12.0
    has_forecast = True

    def __init__(self, analysis: CompactAnalysis, fill: Fill) -> None:
        super().__init__(LAYOUT, self._decoded)
        self.analysis, self.fill, self.fsq = analysis, fill, analysis.fsq
        self.top = (2 * self.fsq.outermost / self.fsq.step).round()
        self.values = len(self.top)
        bins = np.arange(WINDOW // 2 + 1) * _HZ
        hz = np.concatenate([bins[:_RESOLVED], bins[_RESOLVED:].reshape(-1, _POOLED).mean(1)])
        core = CORE_BINS * BIN_HZ
        self.resolved_hz = torch.tensor(hz[:_RESOLVED]).to(self.top)
        self.envelope_points = 2 * mel_points(ENVELOPE_POINTS, hz, SAMPLE_RATE / 2).to(self.top)
        self.periodic_points = mel_points(PERIODIC_POINTS, hz[:_RESOLVED], core).to(self.top)

    def positions(self, unrounded: Tensor) -> Tensor:
        return (unrounded / self.fsq.outermost + 1) * (self.top / 2)

    def nearest(self, positions: Tensor) -> Tensor:
        return positions.round().clamp_min(0).minimum(self.top)

    def tokens(self, whole: Tensor) -> Tensor:
        return to_tokens(self.fsq.paired(self._values(whole)), self.levels)

    def excess(self, positions: Tensor) -> Tensor:
        values, centres = self._values(positions), self._values(self.nearest(positions))
        level = to_level(rms_in_bin(to_rms(values[..., :1]), centres[..., :1]))
        settled = torch.cat([level, nearest_within(self.fsq, values, centres, SLACK)[..., 1:]], -1)
        return (values - settled).abs() / self.fsq.step

    def bounds(self, whole: Tensor) -> tuple[Tensor, Tensor]:
        """The coarse pitch has no gradient, so it stays, and the fine one keeps to its half of the Gray code."""
        low, high = torch.zeros_like(whole), self.top.expand_as(whole).clone()
        coarse, fine = whole[..., _COARSE], whole[..., _FINE]
        first = _FINE_STEPS * ((coarse + 1) // 2 % 2)
        low[..., _COARSE] = high[..., _COARSE] = coarse
        low[..., _FINE], high[..., _FINE] = first.minimum(fine), (first + _FINE_STEPS - 1).maximum(fine)
        return low, high

    def _decoded(self, values: Tensor, state: StreamState) -> Tensor:
        """Any change of pitch shifts all later pulses, so the seed also chooses their phase: no gain may rest on it."""
        analysis, fill = self.analysis, self.fill
        state[fill.synthesiser.phase] = torch.full((1, 1, 1), state.seed * _PHASE_STRIDE, device=values.device)
        initial = Synthesis(analysis).prepared(fill.play(*fill.controls(values, state), state))
        return analysis.mdct.inverse(project(analysis, initial, values, state).spectrum - analysis.dither, state)

    def forecast(self, positions: Tensor, bank: Tensor) -> Tensor:
        """The synthesiser's mean power, from its controls. It leaves out the refiner and the projection."""
        return self.expected_bands(read_controls(self.fill.controls(self._values(positions), StreamState())[0]), bank)

    def expected_bands(self, controls: Controls, bank: Tensor) -> Tensor:
        power = (controls.envelope @ self.envelope_points).exp()
        pulses = power[..., :_RESOLVED] * (controls.periodic @ self.periodic_points)
        ripple = self._harmonics(pulses, controls.pitch) - (1 - _VALLEY) * pulses
        points = torch.cat([bank[:_RESOLVED], bank[_RESOLVED:].unflatten(0, (-1, _POOLED)).sum(1)])
        bands = F.pad((power @ points + ripple @ bank[:_RESOLVED]).mT, (1, 1), "replicate").mT
        return (1 - 2 * _SPILL) * bands[:, 1:-1] + _SPILL * (bands[:, :-2] + bands[:, 2:])

    def _harmonics(self, pulses: Tensor, pitch: Tensor) -> Tensor:
        """Gathers the power of `pulses` into a bell at each harmonic, which gives the pitch a gradient."""
        fundamental = MID_PITCH_HZ * torch.exp2(pitch.clamp(*PITCH_RANGE)).unsqueeze(-1)
        below = (self.resolved_hz / fundamental.detach()).floor()

        def bells(number: Tensor) -> Tensor:
            hz = number * fundamental
            place = (hz.detach() / _HZ).clamp_max(_RESOLVED - 1.001)
            height = torch.lerp(pulses.gather(-1, place.long()), pulses.gather(-1, place.long() + 1), place.frac())
            return (number > 0) * height * (-0.5 * ((self.resolved_hz - hz) / _LOBE_HZ).square().clamp_max(30)).exp()

        return (bells(below) + bells(below + 1)) * (fundamental / (_LOBE_HZ * math.sqrt(2 * math.pi)))

    def _values(self, positions: Tensor) -> Tensor:
        return positions * self.fsq.step - self.fsq.outermost
