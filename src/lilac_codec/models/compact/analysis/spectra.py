"""Mel scales and short-time power spectra."""

import numpy as np
import torch
from torch import Tensor
from torch.overrides import wrap_torch_function


def mel_points(points: int, hz: np.ndarray, top: float) -> Tensor:
    """`[points, len(hz)]`: interpolates `points` values, mel-spaced from 0 to `top` Hz, at the frequencies `hz`."""
    position = np.log1p(hz / 700) / np.log1p(top / 700) * (points - 1)
    return torch.tensor(np.clip(1 - np.abs(position - np.arange(points)[:, None]), 0, None), dtype=torch.float32)


def mel_bank(bands: int, hz: np.ndarray, top: float) -> Tensor:
    """`[len(hz), bands]`: the mean over each triangular mel band up to `top` Hz."""
    bank = mel_points(bands + 2, hz, top)[1:-1]
    return (bank / bank.sum(1, keepdim=True).clamp_min(1e-6)).T.contiguous()


def box(size: int, span: int) -> Tensor:
    """`[size, size]`: the mean over `span` neighbours, or over as many as there are."""
    near = ((torch.arange(size)[:, None] - torch.arange(size)).abs() <= span // 2).float()
    return near / near.sum(0)


def hann(length: int) -> Tensor:
    """A Hann window scaled so that white noise of unit variance has unit power in every bin."""
    return torch.hann_window(length) / (0.375 * length) ** 0.5


def power(signal: Tensor, window: Tensor, hop: int, fft: int | None = None) -> Tensor:
    """`[batch, samples]` to `[batch, windows, bins]`, with no padding."""
    return bin_power(torch.fft.rfft(signal.unfold(-1, len(window), hop) * window, fft))


@wrap_torch_function(lambda spectrum: (spectrum,))  # so that the export can stand in for complex numbers
def bin_power(spectrum: Tensor) -> Tensor:
    """The squared magnitude of each complex bin."""
    squares = torch.view_as_real(spectrum).square()
    return squares[..., 0] + squares[..., 1]
