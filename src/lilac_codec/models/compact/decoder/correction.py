"""A closed loop on the extra values: smooth gains that undo what a trial decode got wrong."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import BLOCK, BLOCKS, CORE_BINS
from lilac_codec.models.compact.analysis.features import FeatureReader
from lilac_codec.models.compact.analysis.layers import Tables
from lilac_codec.models.compact.analysis.mdct import Mdct
from lilac_codec.models.compact.decoder.estimator import Estimate, Estimator, unweighted
from lilac_codec.models.compact.extra.bins import nearest_extra
from lilac_codec.models.compact.extra.constants import VALUES
from lilac_codec.models.compact.extra.envelope import BANDS, band_bins
from lilac_codec.models.compact.extra.gated import Gated
from lilac_codec.models.compact.extra.measure import ERRORS, Expectation

AIM = 0.25  # the slack that it aims for, in steps
_LARGEST_MISS, _LARGEST_GAIN = 2.0, 1.2  # in steps, and in nepers: tokens that no recording gives miss by more
_WINDOWS, _HALF = BLOCKS + 1, CORE_BINS // 2  # one window is centred on each edge of a block


class Trial(NamedTuple):
    """What the extra analysis finds in a first decode."""

    errors: Tensor  # as from `Measure.weighted`
    measured: Tensor
    chance: Tensor  # its carriers


class Correction(Tables):
    band_bins: Tensor
    window: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.mdct = Mdct(CORE_BINS)
        self.shares = nn.Parameter(torch.zeros(3, VALUES))
        self.mix = Gated(3 * 2 * BANDS, 2 * BANDS, BANDS, 2 * ERRORS // BLOCKS, scale=0.1)
        window = torch.sin(torch.pi * (torch.arange(2 * CORE_BINS) + 0.5) / (2 * CORE_BINS))
        self.set_tables(band_bins=band_bins(), window=window)

    def forward(
        self,
        spectrum: Tensor,
        trial: Trial,
        extra: Tensor,
        expected: Expectation,
        estimator: Estimator,
        estimate: Estimate,
    ) -> Tensor:
        """What to add to `spectrum`, `[batch, frames, 8, 320]`, to move it towards the estimate and into its bins."""
        values, sent = trial.measured + trial.chance, (extra != 0) * expected.active
        outside, centre, measured = (4 * self.shares).unbind()
        miss = (1 + outside) * (nearest_extra(values, extra, AIM) - values) + centre * extra - measured * trial.measured
        # The estimator knows what errors lie behind values, so it also knows what a miss calls for.
        missed = estimator.mix(sent * miss.clamp(-_LARGEST_MISS, _LARGEST_MISS), estimate.hidden)
        wanted = [
            0.5 * missed.unflatten(-1, (BLOCKS, -1)),
            estimate.sent.unsqueeze(-1) * (estimate.errors - trial.errors),
        ]
        wanted = [unweighted(errors, expected)[..., :BANDS] for errors in wanted]
        blocks = F.pad(torch.cat(wanted, -1), (0, 0, 1, 2))
        around = torch.cat([blocks[:, :, start : start + _WINDOWS] for start in range(3)], -1)
        context = F.pad(torch.cat([expected.weights.detach().log(), 2 * estimate.errors], -1), (0, 0, 0, 1))
        gains = 0.5 * self.mix(around, context) + blocks[:, :, 1:-1, :BANDS]
        gains = _LARGEST_GAIN * torch.tanh(gains / _LARGEST_GAIN)
        return self._filtered(spectrum, (gains @ self.band_bins).exp() - 1)

    def _filtered(self, spectrum: Tensor, factors: Tensor) -> Tensor:
        """Each frame by itself, through short-time spectra. Gains on the MDCT would leave its aliasing audible."""
        folded = (FeatureReader.without_offset(spectrum) @ self.mdct.dct).flatten(0, 1).flatten(1)
        samples = F.pad(self.mdct.rotate(F.pad(folded, (_HALF, _HALF)), -1), (_HALF, _HALF))
        hops = samples.unflatten(1, (_WINDOWS + 1, CORE_BINS))
        windows = torch.cat([hops[:, :-1], hops[:, 1:]], -1).reshape(len(spectrum), -1, 2 * CORE_BINS) * self.window
        windows = torch.fft.irfft(torch.fft.rfft(windows) * factors.flatten(1, 2)) * self.window
        first, second = windows.reshape(-1, _WINDOWS, 2 * CORE_BINS).split(CORE_BINS, -1)
        samples = (F.pad(first, (0, 0, 0, 1)) + F.pad(second, (0, 0, 1, 0))).flatten(1)[:, _HALF:-_HALF]
        core = self.mdct.rotate(samples, 1)[:, _HALF:-_HALF].reshape(len(spectrum), -1, BLOCKS, CORE_BINS)
        return F.pad((core @ self.mdct.dct)[..., 1:], (1, BLOCK - CORE_BINS))
