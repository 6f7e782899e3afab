"""A frame's spectral envelope below 7.2 kHz, in 48 bands and 8 windows, and the depth of its harmonics."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.models.compact.analysis.constants import BIN_HZ, BLOCKS, CORE_BINS, DITHER
from lilac_codec.models.compact.analysis.features import FeatureReader
from lilac_codec.models.compact.analysis.layers import Tables
from lilac_codec.models.compact.analysis.mdct import Mdct
from lilac_codec.models.compact.analysis.spectra import bin_power, hann
from lilac_codec.models.state import Carried, StreamState

BANDS, WIDE_BANDS = 48, 6
_MELS = 700 * np.expm1(np.linspace(0, np.log1p(CORE_BINS * BIN_HZ / 700), BANDS + 3))
_CENTRES = _MELS[2:-1]  # Hz
_HZ = BIN_HZ * np.arange(CORE_BINS + 1)
_HALF = CORE_BINS // 2
_FLOOR = 2 * DITHER**2


def band_bank() -> Tensor:
    """`[193, 48]`: each band's mean over the bins."""
    triangles = (np.diff(_MELS)[1:-1] - np.abs(_HZ[:, None] - _CENTRES)).clip(0)
    return torch.tensor(triangles / triangles.sum(0))


def band_bins() -> Tensor:
    """`[48, 193]`: interpolates the bands at the bins, down to 0 at the last."""
    return torch.tensor(np.stack([np.interp(_HZ, [*_CENTRES, _HZ[-1]], [*band, 0]) for band in np.eye(BANDS)]))


class Envelope(Tables):
    """Windows are 27 ms long. One is centred on the start of each block, so none needs the next frame."""

    window: Tensor
    centres: Tensor
    bank: Tensor  # narrow enough to resolve the low harmonics
    wide: Tensor
    last_samples = Carried()

    def __init__(self) -> None:
        super().__init__()
        self.mdct = Mdct(CORE_BINS)
        self.set_tables(
            window=hann(2 * CORE_BINS),
            centres=torch.tensor(_CENTRES),
            bank=band_bank(),
            wide=F.one_hot(torch.arange(BANDS) * WIDE_BANDS // BANDS) * (WIDE_BANDS / BANDS),
        )

    def forward(self, spectrum: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        """The bands' mean power, `[batch, frames, 8, 48]`, and in 6 wider ones how uneven the bins are, in nepers."""
        core = FeatureReader.without_offset(spectrum)
        samples = state.window(self.last_samples, self.mdct.delayed_inverse(core, state), _HALF)
        before = samples[:, :-_HALF].unflatten(1, (-1, BLOCKS * CORE_BINS))
        after = samples[:, _HALF:].unflatten(1, (-1, BLOCKS * CORE_BINS))[..., -_HALF:]
        # The last half block is aliased until the next frame comes, but lies under the very end of the last window.
        aliased = core[:, :, -1] @ self.mdct.dct[:, _HALF:] * self.mdct.own[:_HALF]
        hops = torch.cat([before, after, aliased], -1).unflatten(-1, (BLOCKS + 1, CORE_BINS))
        windows = torch.cat([hops[:, :, :-1], hops[:, :, 1:]], -1).flatten(1, 2) * self.window
        bins = bin_power(torch.fft.rfft(windows)).unflatten(1, (-1, BLOCKS)) + _FLOOR
        powers, amplitudes = (torch.cat([bins, bins.sqrt()], -2) @ self.bank).split(BLOCKS, -2)
        return powers, (0.5 * powers.log() - amplitudes.log()) @ self.wide
