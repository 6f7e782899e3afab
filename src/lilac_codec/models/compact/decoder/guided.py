"""The refiner of the higher rates. It hears what its sources lack of the envelope that the tokens describe."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import BLOCK, CORE_BINS, DITHER
from lilac_codec.models.compact.analysis.layers import zeroed
from lilac_codec.models.compact.analysis.spectra import bin_power
from lilac_codec.models.compact.decoder.refiner import BINS, FOLD, WINDOWS, Refiner
from lilac_codec.models.compact.extra.envelope import BANDS, band_bank, band_bins
from lilac_codec.models.state import StreamState

GUIDE = 2 * WINDOWS * 2 * BANDS  # in a step: for each window, the bands' log amplitudes, and how much each counts
_POWER = BLOCK / 2  # of a bin under the refiner's windows, for a coefficient of 1


class GuidedRefiner(Refiner):
    """Each of its hidden steps ends with a `GUIDE`."""

    bank: Tensor
    band_bins: Tensor

    def __init__(self, features: int, width: int, depth: int) -> None:
        super().__init__(features, width, depth)
        self.by_miss = zeroed(WINDOWS * FOLD, width)
        self.direct = zeroed(2 * BANDS, 2 * BANDS)
        self.offset = nn.Parameter(torch.zeros(BANDS))
        self.set_tables(bank=band_bank()[:-1] / _POWER, band_bins=F.pad(band_bins()[:, :-1], (0, BINS - CORE_BINS)))

    def _context(self, hidden: Tensor) -> Tensor:
        hidden, guide = hidden.split([self.by_block.in_features, GUIDE], -1)
        return torch.cat([super()._context(hidden), guide.unflatten(-1, (2, GUIDE // 2)).flatten(1, 2)], -1)

    def _masks(self, voiced: Tensor, unvoiced: Tensor, context: Tensor, state: StreamState) -> tuple[Tensor, ...]:
        context, guide = context[..., : -GUIDE // 2], context[..., -GUIDE // 2 :]
        wanted, weight = guide.unflatten(-1, (WINDOWS, 2 * BANDS)).flatten(1, 2).split(BANDS, -1)
        pulses, noise = (bin_power(x.detach()[..., :CORE_BINS]) @ self.bank for x in (voiced, unvoiced))
        power = pulses + noise + 3 * DITHER**2
        miss = -0.5 * (power * (-2 * (wanted + 4 * self.offset)).exp() + 0.1).log() + 0.5 * math.log(1.1)
        miss = weight * 1.5 * torch.tanh(miss / 1.5)
        plane = (2 * miss @ self.band_bins).unflatten(1, (-1, WINDOWS)).unflatten(-1, (-1, FOLD))
        heard = self.by_miss(plane.transpose(2, 3).flatten(-2))
        gain, turn, noise_gain = self._read(self._pixels(voiced, unvoiced, context, state) + heard, state)
        direct = self.direct(torch.cat([miss, miss * (2 * pulses / power - 1)], -1))
        to_pulses, to_noise = (part @ self.band_bins for part in direct.split(BANDS, -1))
        return gain + to_pulses, turn, noise_gain + to_noise
