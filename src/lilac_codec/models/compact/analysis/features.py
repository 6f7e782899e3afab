"""What the analysis reads from the discarded coordinates. None of it has to be invertible, but all is smooth."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.models.compact.analysis.constants import BIN_HZ, BLOCKS, CORE_BINS, DITHER
from lilac_codec.models.compact.analysis.layers import Tables, shifted
from lilac_codec.models.compact.analysis.mdct import Mdct
from lilac_codec.models.compact.analysis.pitch import PitchTracker
from lilac_codec.models.compact.analysis.pitch_code import to_code
from lilac_codec.models.compact.analysis.spectra import hann, mel_bank, power
from lilac_codec.models.state import Carried, StreamState

_MEL_BANDS = 48
_TOP_BINS = slice(236, 294)  # 8.85 to 11 kHz: clear of what resampling leaves above 16 kHz audio
FEATURES = BLOCKS * (_MEL_BANDS + 3) + 6


class Features(NamedTuple):
    stacked: Tensor  # [batch, frames, FEATURES]
    pitch_code: Tensor  # [batch, frames, 2]
    pitch_slope: Tensor  # [batch, frames, 1]
    pitch: Tensor  # [batch, blocks], in octaves, late by the tracker's lag
    voicing: Tensor  # [batch, blocks], likewise
    deviation: Tensor  # [batch, blocks], of the pitch, likewise
    pitch_uncertainty: Tensor  # [batch, frames]: how easily noise moves the pitch code. No token uses it


class FeatureReader(Tables):
    """Looks at a frame and the past only. A change of gain moves no feature, down to very faint audio."""

    window: Tensor
    bank: Tensor
    slope: Tensor
    last_level = Carried()
    last_samples = Carried()
    last_pitch = Carried()

    def __init__(self, pitch_width: int) -> None:
        super().__init__()
        self.mdct, self.tracker = Mdct(CORE_BINS), PitchTracker(pitch_width)
        self.set_tables(
            window=hann(2 * CORE_BINS),
            bank=mel_bank(_MEL_BANDS, np.arange(CORE_BINS + 1) * BIN_HZ, CORE_BINS * BIN_HZ),
            slope=torch.linspace(-1, 1, BLOCKS)[:, None],
        )

    def forward(self, rms: Tensor, shape: Tensor, state: StreamState) -> Features:
        core = self.without_offset(shape)
        pitch, deviation, voicing = self.tracker(core, state)
        # Near the dither, 16-bit rounding would shake the pitch: it fades out around -64 dBFS.
        audible = 1 / (1 + (4 * DITHER / rms) ** 3)
        weight = voicing.square().unflatten(1, (-1, BLOCKS)) * audible
        code, slope, contours = self._pitch(pitch.unflatten(1, (-1, BLOCKS)), weight, state)
        before, now = shifted(state.window(self.last_level, (rms / DITHER).log(), 1), 2)
        rise = 2 * torch.tanh((now - before) / 3)
        stacked = [self._envelope(core, state), contours, rise, self._top_band(shape, audible)]
        uncertainty = _uncertainty(weight, *(x.unflatten(1, (-1, BLOCKS)) for x in (pitch, deviation, voicing)))
        return Features(torch.cat(stacked, -1), code, slope, pitch, voicing, deviation, uncertainty)

    def reread(self, features: Features, shape: Tensor, state: StreamState) -> Features:
        """The features of `shape`, given those of one that differs from it only between 2.4 and 7.2 kHz."""
        parts = [self._envelope(self.without_offset(shape), state), features.stacked[..., BLOCKS * _MEL_BANDS :]]
        return features._replace(stacked=torch.cat(parts, -1))

    @staticmethod
    def without_offset(shape: Tensor) -> Tensor:
        return F.pad(shape[..., 1:CORE_BINS], (1, 0))

    def _envelope(self, core: Tensor, state: StreamState) -> Tensor:
        flat = state.window(self.last_samples, self.mdct.delayed_inverse(core, state), CORE_BINS)
        bands = power(flat, self.window, CORE_BINS) @ self.bank
        return 0.5 * (bands + 0.05).log().reshape(len(core), core.shape[1], BLOCKS * _MEL_BANDS)

    def _pitch(self, pitch: Tensor, weight: Tensor, state: StreamState) -> tuple[Tensor, Tensor, Tensor]:
        """Only voiced blocks count: a pitch that nobody hears costs bits, and the fill cannot reproduce it."""
        sums = torch.stack([(weight * pitch).sum(-1), weight.sum(-1)], -1)
        before, now = shifted(state.window(self.last_pitch, sums, 1), 2)
        carried = now + 0.05 * before  # across a short gap the height stays where it was
        # A trace of voicing has no height: the fill would not reproduce it.
        height = carried[..., :1] / (carried[..., 1:] + (-4 * carried[..., 1:]).exp())
        contour = weight * torch.tanh(2 * (pitch - height)) / 2
        earlier = before[..., :1] / (before[..., 1:] + 0.05)
        both_voiced = before[..., 1:] / (before[..., 1:] + 0.5) * now[..., 1:] / (now[..., 1:] + 0.5)
        change = both_voiced * torch.tanh(4 * (height - earlier))
        slope = 0.9 * torch.tanh(2 * contour @ self.slope)
        contours = [8 * contour, weight * pitch, 2 * weight - 1, 1.7 * height, 2 * change, 2 * slope]
        return to_code(height, now[..., 1:]), slope, torch.cat(contours, -1)

    @staticmethod
    def _top_band(shape: Tensor, audible: Tensor) -> Tensor:
        """For each half frame, how strong the top band is against the band below 7.2 kHz; 0 if there is none."""
        ratio = shape[..., _TOP_BINS].square().mean(-1).unflatten(-1, (2, BLOCKS // 2)).mean(-1)
        return 0.35 * audible * torch.log1p((ratio / 0.04).square())  # flat near 0, where rounding noise lies


def _uncertainty(weight: Tensor, pitch: Tensor, deviation: Tensor, voicing: Tensor) -> Tensor:
    """From `[batch, frames, 8]`. The factors were fitted to how far 16-bit rounding moves decoded speech and tones."""
    voiced = weight.sum(-1, keepdim=True)
    height, present = (weight * pitch).sum(-1, keepdim=True) / (voiced + (-4 * voiced).exp()), voiced.square().tanh()
    # Doubt about a block's voicing moves the height too, the more the further that block's pitch lies from it.
    moving = (present + 0.86) * (0.46 * deviation + (1 - voicing) * (pitch - height).abs() + 0.008) / (voiced + 0.3)
    # With about one block voiced, the fine value is fading in.
    fading = 0.26 * (1 - voicing) * voiced * (1 - present.square())
    return (weight * (moving + fading)).sum(-1)
