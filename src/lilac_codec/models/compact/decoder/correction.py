"""A closed loop on the extra values: smooth gains that undo what the synthesis got wrong, by chance or otherwise."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import BIN_HZ, BLOCK, BLOCKS, CORE_BINS
from lilac_codec.models.compact.analysis.features import FeatureReader
from lilac_codec.models.compact.analysis.layers import Tables
from lilac_codec.models.compact.analysis.mdct import Mdct
from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.extra.constants import VALUE_COUNTS, VALUES
from lilac_codec.models.compact.extra.envelope import BAND_CENTRES, BANDS
from lilac_codec.models.compact.extra.gated import Gated
from lilac_codec.models.compact.extra.measure import Expectation
from lilac_codec.models.compact.extra.transform import nearest_extra

AIM = 0.25  # steps from a bin's centre
_LARGEST_MISS, _LARGEST_GAIN = 2.0, 1.2  # in steps, and in nepers: tokens that no recording gives miss by more
_WINDOWS, _HALF = BLOCKS + 1, CORE_BINS // 2  # one window is centred on each edge of a block


class Correction(Tables):
    band_bins: Tensor
    window: Tensor

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        self.mdct = Mdct(CORE_BINS)
        self.mix = Gated(VALUES, 4 * config.steering_width // 3, _WINDOWS * BANDS, config.extra_width, scale=0.1)
        self.by_rate = nn.Linear(len(VALUE_COUNTS) - 1, config.extra_width, bias=False)
        self.shares = nn.Parameter(torch.zeros(2, VALUES))
        hz = np.arange(CORE_BINS + 1) * BIN_HZ
        bins = [np.interp(hz, [*BAND_CENTRES, hz[-1]], [*band, 0]) for band in np.eye(BANDS)]
        window = torch.sin(torch.pi * (torch.arange(2 * CORE_BINS) + 0.5) / (2 * CORE_BINS))
        self.set_tables(band_bins=torch.tensor(np.stack(bins)), window=window)

    def forward(
        self, spectrum: Tensor, measured: Tensor, chance: Tensor, extra: Tensor, expected: Expectation
    ) -> Tensor:
        """What to add to `spectrum`, `[batch, frames, 8, 320]`, to move its `measured` values towards `extra`.

        `chance` is its carriers. What they push out of a bin would be left to the exact step, so that counts too.
        """
        sent = (extra != 0) * expected.audible
        outside = nearest_extra(measured + chance, extra, AIM) - (measured + chance)
        miss = (1 + 4 * self.shares[0]) * (extra - measured) + 4 * self.shares[1] * outside
        miss = sent * miss.clamp(-_LARGEST_MISS, _LARGEST_MISS)
        gains = self.mix(miss, expected.hidden + self.by_rate(rate_flags(sent))).unflatten(-1, (_WINDOWS, BANDS))
        weights = expected.weights[..., :BANDS].detach()  # a band that counts for little is not worth moving
        weights = torch.cat([weights, weights[..., -1:, :]], -2)
        gains = _LARGEST_GAIN * torch.tanh(0.2 * gains * weights / (weights.square() + 0.1) / _LARGEST_GAIN)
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


def rate_flags(sent: Tensor) -> Tensor:
    """Which values were sent, `[..., 120]`, to one flag for each rate above the lowest."""
    return 3 * torch.cat([sent[..., first : first + 1] for first in VALUE_COUNTS[:-1]], -1)
