"""Magnitude and mel spectrograms, in float32 whatever the precision around them."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lilac_codec.layout import SAMPLE_RATE


def magnitudes(audio: Tensor, fft_size: int) -> Tensor:
    """`[batch, samples]` to `[batch, bins, frames]`: Hann window, hop of a quarter, ends reflected."""
    window = torch.hann_window(fft_size, device=audio.device)
    return torch.stft(audio.float(), fft_size, fft_size // 4, window=window, return_complex=True).abs()


def to_mel(spectrogram: Tensor, bands: int) -> Tensor:
    """`[batch, bins, frames]` to `[batch, bands, frames]`: triangles of height 1 on the HTK scale, up to 12 kHz."""
    with torch.autocast(spectrogram.device.type, enabled=False):
        return torch.from_numpy(_mel_filters(spectrogram.shape[1], bands)).to(spectrogram.device) @ spectrogram


@lru_cache
def _mel_filters(bins: int, bands: int) -> np.ndarray:
    nyquist = SAMPLE_RATE / 2
    corners = 700 * np.expm1(np.linspace(0, np.log1p(nyquist / 700), bands + 2))
    hertz = np.linspace(0, nyquist, bins)
    return np.stack([np.interp(hertz, corners[band : band + 3], [0, 1, 0]) for band in range(bands)]).astype("float32")
