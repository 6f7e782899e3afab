"""The coordinates that make the extra values invertible: 160 fixed directions in the tiles from 2.6 to 7.2 kHz.

A carrier is a tile's component in one such direction, against the RMS of what no direction covers. Setting carriers
keeps every tile's energy and all that the pitch tracker hears, so it moves neither the level, the gains nor the pitch.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.models.compact.analysis.constants import BLOCKS, CORE_BINS
from lilac_codec.models.compact.analysis.gains import BAND_EDGES
from lilac_codec.models.compact.analysis.layers import Tables
from lilac_codec.models.compact.extra.constants import VALUES

_COUNTS = (3, 4, 5, 6, 7, 7, 8)  # in a tile of each of the highest bands: one for about 6 coefficients
_EDGES = BAND_EDGES[-len(_COUNTS) - 1 :]
_PAIRS, _BINS = BLOCKS // 2, CORE_BINS - _EDGES[0]
# In steps of a value. A recording's carriers are chance, of unit variance, so this is noise in its tokens. With less,
# the exact step would have to change the sound more.
_SLOPE = 0.2


class Carriers(Tables):
    """Spectra are `[batch, frames, 8, 320]`, and carriers `[batch, frames, 160]`, in steps of the extra values."""

    directions: Tensor
    tile_of_bin: Tensor
    tile_of_carrier: Tensor
    freedom: Tensor  # how many dimensions of each tile no direction covers

    def __init__(self, dither: Tensor) -> None:
        super().__init__()
        band = torch.bucketize(torch.arange(_EDGES[0], CORE_BINS), torch.tensor(_EDGES[1:]), right=True)
        tile_of_bin = F.one_hot((_PAIRS * band + torch.arange(BLOCKS)[:, None] // 2).flatten())
        # Every prefix is spread evenly over the tiles, and starts with the highest.
        order = sorted((place / count, -band) for band, count in enumerate(_COUNTS) for place in range(1, count + 1))
        tile_of_carrier = F.one_hot(torch.tensor([pair - _PAIRS * band for _, band in order for pair in range(_PAIRS)]))
        self.set_tables(
            tile_of_bin=tile_of_bin.float(),
            tile_of_carrier=tile_of_carrier.float(),
            freedom=(tile_of_bin.sum(0) - tile_of_carrier.sum(0)).float(),
        )
        self.register_buffer("directions", torch.randn(VALUES, BLOCKS * _BINS))
        self.orthogonalise(dither)

    def orthogonalise(self, dither: Tensor) -> None:
        """Makes the directions orthonormal, and orthogonal to the dither, so that the carriers of silence are zero."""
        for bins, carriers in zip(self.tile_of_bin.T, self.tile_of_carrier.T.bool(), strict=True):
            vectors = torch.cat([_covered(dither)[None], self.directions[carriers]]) * bins
            self.directions[carriers] = torch.linalg.qr(vectors.T).Q.T[1:] * bins

    def forward(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """The carriers, and the *bare* spectrum: the same with its carriers at zero."""
        covered = _covered(spectrum)
        along = covered @ self.directions.T
        rest = covered - along @ self.directions
        power = rest.square() @ self.tile_of_bin / self.freedom + 1e-24
        ratios = along * (power.rsqrt() @ self.tile_of_carrier.T)
        bare = rest * (self._growth(ratios).sqrt() @ self.tile_of_bin.T)
        return _SLOPE * ratios, _replaced(spectrum, bare)

    def inverse(self, carriers: Tensor, bare: Tensor) -> Tensor:
        ratios, covered = carriers / _SLOPE, _covered(bare)
        shrink = self._growth(ratios).rsqrt()
        rms = (covered.square() @ self.tile_of_bin / self.freedom + 1e-24).sqrt() * shrink
        along = ratios * (rms @ self.tile_of_carrier.T)
        return _replaced(bare, covered * (shrink @ self.tile_of_bin.T) + along @ self.directions)

    def sensitivity(self, carriers: Tensor, bare: Tensor) -> Tensor:
        """How far white noise of unit power moves each of `carriers`, RMS, once `inverse` has put them into `bare`."""
        ratios = carriers / _SLOPE
        power = _covered(bare).square() @ self.tile_of_bin / (self.freedom * self._growth(ratios)) + 1e-24
        spread = (1 + ratios.square() / (self.tile_of_carrier @ self.freedom)) / (power @ self.tile_of_carrier.T)
        return _SLOPE * spread.sqrt()

    def _growth(self, ratios: Tensor) -> Tensor:
        """Each tile's energy, against that of the part which no direction covers."""
        return 1 + ratios.square() @ self.tile_of_carrier / self.freedom


def _covered(spectrum: Tensor) -> Tensor:
    return spectrum[..., _EDGES[0] : CORE_BINS].flatten(-2)


def _replaced(spectrum: Tensor, covered: Tensor) -> Tensor:
    parts = [spectrum[..., : _EDGES[0]], covered.unflatten(-1, (BLOCKS, _BINS)), spectrum[..., CORE_BINS:]]
    return torch.cat(parts, -1)
