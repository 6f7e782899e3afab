"""Discriminators cheap enough for a CPU: they see log spectra, as channels or as images."""

from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.compact.analysis.layers import Tables, shifted
from lilac_codec.models.compact.analysis.spectra import box, hann, mel_bank
from lilac_codec.models.precision import full_precision
from lilac_codec.training.compact.losses import FLOOR
from lilac_codec.training.compact.stft import bin_power, power, stft

_HARMONIC_BANDS = (slice(0, 80), slice(72, 184), slice(176, 304))  # of a 1024-point spectrum: up to 7.1 kHz
_FOLD = 8
_PULSE_INPUTS = 64  # a block's 8 windows of 4 ms, in 8 bands


class Discriminator(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(3 * size, width) for size in (inputs, width, width))
        self.head = nn.Linear(width, 1)

    def forward(self, x: Tensor) -> list[Tensor]:
        """Each layer's features, and last the scores."""
        features = []
        for layer, stride in zip(self.layers, (1, 2, 2), strict=True):
            x = F.leaky_relu(layer(torch.cat([view[:, ::stride] for view in shifted(x, 3)], -1)), 0.2)
            features.append(x)
        return [*features, self.head(x).float()]


class PatchDiscriminator(Tables):
    """Sees a spectrogram as an image, as in UnivNet (Jang et al., 2021), but with 8 bins as a pixel's channels."""

    planes = 2
    window: Tensor
    detail: Tensor

    def __init__(self, window: int, hop: int, bins: int, width: int) -> None:
        super().__init__()
        self.hop = hop
        self.set_tables(window=hann(window), detail=3 * (torch.eye(bins) - box(bins, 9)))
        self.place = nn.Parameter(torch.zeros(width, 1, bins // _FOLD))
        sizes = pairwise((self.planes * _FOLD, width, 3 * width // 2, 2 * width))
        self.layers = nn.ModuleList(
            nn.Conv2d(*size, 3, stride, 1) for size, stride in zip(sizes, (1, 2, 2), strict=True)
        )
        self.head = nn.Conv2d(2 * width, 1, 1)

    def forward(self, audio: Tensor) -> list[Tensor]:
        with full_precision(audio.device):
            planes = self._planes(stft(audio, self.window, self.hop)[..., : len(self.detail) + 1])
            x = torch.cat([plane.unflatten(-1, (-1, _FOLD)) for plane in planes], -1).movedim(-1, 1)
        features: list[Tensor] = []
        for layer in self.layers:
            x = F.leaky_relu(layer(x) if features else layer(x) + self.place, 0.2)
            features.append(x)
        return [*features, self.head(x).float()]

    def _planes(self, spectra: Tensor) -> list[Tensor]:
        log = 0.25 * (bin_power(spectra[..., :-1]) + FLOOR).log() + 1
        return [log, log @ self.detail]


class PhaseDiscriminator(PatchDiscriminator):
    """Also sees the turn of phase from each bin to the next, which says where in the window the energy lies."""

    planes = 4

    def _planes(self, spectra: Tensor) -> list[Tensor]:
        phases = spectra * (bin_power(spectra) + FLOOR).rsqrt()
        turns = phases[..., 1:] * phases[..., :-1].conj()
        return [*super()._planes(spectra), turns.real + 0.5, 1.5 * turns.imag]  # about zero mean and unit variance


class Discriminators(Tables):
    """One for the envelope, three for the harmonics, one for the pulses and, given their widths, two for patches.

    Crops must be two frames or more.
    """

    short_window: Tensor
    long_window: Tensor
    pulse_window: Tensor
    bank: Tensor
    pulse_bank: Tensor

    def __init__(self, width: int, patch_width: int = 0, phase_width: int = 0) -> None:
        super().__init__()
        bank = mel_bank(64, np.fft.rfftfreq(512, 1 / SAMPLE_RATE), 7400)
        self.set_tables(short_window=hann(512), long_window=hann(1024), bank=bank)
        self.set_tables(pulse_window=hann(96), pulse_bank=mel_bank(8, np.fft.rfftfreq(96, 1 / SAMPLE_RATE), 7400))
        sizes = [bank.shape[1], *(band.stop - band.start for band in _HARMONIC_BANDS), _PULSE_INPUTS]
        self.members = nn.ModuleList(Discriminator(size, width) for size in sizes)
        self.patches = PatchDiscriminator(512, 160, 256, patch_width) if patch_width else None
        self.phases = PhaseDiscriminator(256, 80, 80, phase_width) if phase_width else None

    def forward(self, audio: Tensor) -> list[list[Tensor]]:
        with full_precision(audio.device):
            long = power(F.pad(audio, (352, 352)), self.long_window, 320)
            views = [power(audio, self.short_window, 160) @ self.bank, *(long[..., band] for band in _HARMONIC_BANDS)]
            pulses = power(F.pad(audio, (28, 28)), self.pulse_window, 40) @ self.pulse_bank
            views.append(pulses.reshape(len(audio), -1, _PULSE_INPUTS))
        outputs = [member(0.3 * (view + FLOOR).log() + 1) for member, view in zip(self.members, views, strict=True)]
        return outputs + [member(audio) for member in (self.patches, self.phases) if member]

    def losses(self, prediction: Tensor, real: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Least squares (Mao et al., 2017): generator loss, feature matching, discriminator loss."""
        generator, matching, discriminator = [], [], []
        for (*fake_features, fake), (*real_features, truth) in zip(self(prediction), self(real), strict=True):
            generator.append((1 - fake).square().mean())
            discriminator.append((1 - truth).square().mean() + fake.square().mean())
            for a, b in zip(fake_features, real_features, strict=True):
                matching.append(F.l1_loss(a, b.detach()) / b.detach().abs().mean())
        return torch.stack(generator).mean(), torch.stack(matching).mean(), torch.stack(discriminator).mean()
