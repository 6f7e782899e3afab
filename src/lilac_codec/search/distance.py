"""How far a decode is from the input, for the search. It compares short-time powers, since a decode keeps no phase."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.space import WINDOW, band_powers

# Bands are of equal width in Bark. Below 1 kHz they are narrower than any voice's harmonics lie apart.
_BANDS, _LOWEST_HZ, _HIGHEST_HZ = 56, 47, 11500
_FLOOR = 2e-6  # of a band's mean power; it rises below 250 Hz, as the threshold of hearing does
_FAINTEST = 1e-7  # the least that is taken for that mean
_LOUDNESS = 0.2  # the power law
_STRIDE = 8  # hops between the places where a term is summed up
_SYLLABLE, _PHRASE = 17, 33  # hops
# All of these were chosen on validation speech.
_FORGIVEN = 0.5  # the share of an error in a moment's overall level that only the envelopes count
_AUDIBLE, _PLAINLY_ADDED = 0.5, 1.5  # logs of ratios of power at which an error, and then added energy, count half
_ERROR_WEIGHT, _ADDED_WEIGHT, _ENVELOPE_WEIGHT, _CONTRAST_WEIGHT = 2.0, 6.0, 1.7, 0.3
_SHARPENED = 1.1


class Distance:
    """From `audio`, `[1, samples]`. It is a sum over time, of three terms:

    - loudness: the error in each band, and again where energy was added, which is easier to hear than a hole;
    - envelopes: how badly wider bands follow the input's rise and fall, which carries the words;
    - contrast: the error in how rough the spectrogram is, since the other two reward blur.
    """

    def __init__(self, audio: Tensor) -> None:
        def table(array: np.ndarray) -> Tensor:
            return torch.tensor(array).to(audio)

        edges = 600 * np.sinh(np.linspace(np.arcsinh(_LOWEST_HZ / 600), np.arcsinh(_HIGHEST_HZ / 600), _BANDS + 1))
        hz, band = (edges[1:] + edges[:-1]) / 2, np.arange(_BANDS)
        bins = np.arange(WINDOW // 2 + 1)[:, None]
        self.bank = table(np.diff(np.clip(edges * WINDOW / SAMPLE_RATE - bins, -0.5, 0.5)))
        weights = np.where(hz > 8000, 0.3, 1) / (1 + (70 / hz) ** 4) * hz**-0.3
        self.weights = table(weights / weights.sum())
        self.wide_bands = table((band[:, None] - 2) // 3 == np.arange(14))  # from 130 Hz to 5 kHz
        near = np.abs(band[:, None] - band) <= 3
        self.detail = table(np.eye(_BANDS) - near / near.sum(0))
        self.thirds = table(((band[:, None] - 19) // 10 == np.arange(3)) / 10)  # from 1 to 8 kHz

        bands = self.bands(audio)
        self.mean = bands.mean() + _FAINTEST
        self.floor = self.mean * table(_FLOOR * (1 + (250 / hz) ** 4))
        self.power = (bands + self.floor) / self.mean
        self.log, self.loudness = self.power.log(), self.power**_LOUDNESS
        self.envelopes, self.roughness = self._envelopes(self.power), _SHARPENED * self._roughness(self.log)
        self.variance = _mean(self.envelopes.square(), _PHRASE, _STRIDE) + 1e-4
        level = _mean(self.power.mean(-1, keepdim=True), _PHRASE, _STRIDE)
        self.speaking = level / (level + 0.01)

    def bands(self, audio: Tensor) -> Tensor:
        """`[1, samples]` to `[1, hops, bands]`: the powers that are compared."""
        return band_powers(audio, self.bank)

    def pauses(self, frames: int) -> Tensor:
        """`[1, frames, 1]`: near 1 where the input is well below its mean level, and near 0 in speech."""
        level = self.power.mean(-1) @ even_parts(self.power.shape[1], frames).to(self.power)
        return 0.02 / (level.unsqueeze(-1) + 0.02)

    def __call__(self, bands: Tensor) -> Tensor:
        power = (bands + self.floor) / self.mean
        log = power.log()
        contrast = (self._roughness(log) - self.roughness).abs().mean(-1).sum()
        return self._loudness(power, log) + _ENVELOPE_WEIGHT * self._decorrelation(power) + _CONTRAST_WEIGHT * contrast

    def _loudness(self, power: Tensor, log: Tensor) -> Tensor:
        # At equal loudness, or turning everything down would pass for adding less.
        log_gain = (self.loudness.mean() / (_LOUDNESS * log).exp().mean()).log() / _LOUDNESS
        power, log = power * log_gain.exp(), log + log_gain
        louder = ((power.sum(-1, keepdim=True) + 0.01) / (self.power.sum(-1, keepdim=True) + 0.01)).log()
        ratio = log - self.log - _FORGIVEN * louder
        error = self.loudness * (_LOUDNESS * ratio).expm1() * _beyond(ratio, _AUDIBLE)
        added = error.relu() * _beyond(ratio, _PLAINLY_ADDED)
        squares = torch.stack([error.square() @ self.weights, (added @ self.weights).square()], -1)
        # Fourth powers, since a syllable's worst moments count most.
        plain, added = (_mean((squares + 1e-6).square(), _SYLLABLE, _STRIDE) ** 0.25).unbind(-1)
        return (_ERROR_WEIGHT * plain + _ADDED_WEIGHT * added).sum()

    def _decorrelation(self, power: Tensor) -> Tensor:
        envelopes = self._envelopes(power)
        variance = _mean(envelopes.square(), _PHRASE, _STRIDE) + 1e-4
        correlation = _mean(envelopes * self.envelopes, _PHRASE, _STRIDE) * (variance * self.variance).rsqrt()
        return (self.speaking * (1 - correlation)).mean(-1).sum()

    def _envelopes(self, power: Tensor) -> Tensor:
        amplitude = (power @ self.wide_bands).sqrt()
        return amplitude - _mean(amplitude, 25)

    def _roughness(self, log: Tensor) -> Tensor:
        """The RMS of the detail across bands and across time, in three parts of the upper spectrum."""
        slope = F.pad(log[:, 2:] - log[:, :-2], (0, 0, 1, 1))[:, : log.shape[1]] / 2
        squares = torch.cat([(log @ self.detail).square() @ self.thirds, slope.square() @ self.thirds], -1)
        return (_mean(squares, _SYLLABLE, _STRIDE) + 0.01).sqrt()


def even_parts(size: int, parts: int) -> Tensor:
    """`[size, parts]`: the matrix of adaptive average pooling, which MPS refuses unless the sizes divide."""
    return F.adaptive_avg_pool1d(torch.eye(size, device="cpu"), parts)


def _beyond(x: Tensor, knee: float) -> Tensor:
    """Rises smoothly from 0 to 1 with the size of `x`."""
    return x.square() / (x.square() + knee**2)


def _mean(x: Tensor, hops: int, stride: int = 1) -> Tensor:
    """A moving mean along axis 1."""
    return F.avg_pool1d(x.mT, hops, stride, hops // 2, count_include_pad=False).mT
