"""Short-time spectra for the losses, with gradients by overlap-add: PyTorch's own take several times as long."""

import math
from typing import Any

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import spectra


def stft(audio: Tensor, window: Tensor, hop: int) -> Tensor:
    """`[batch, samples]` to complex `[batch, windows, bins]`, with no padding. The window's length is even."""
    return _Stft.apply(audio, window, hop)


def power(audio: Tensor, window: Tensor, hop: int) -> Tensor:
    """The squared magnitude of `stft`."""
    return bin_power(stft(audio, window, hop))


def bin_power(spectrum: Tensor) -> Tensor:
    return _BinPower.apply(spectrum)


class _Stft(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, audio: Tensor, window: Tensor, hop: int) -> Tensor:
        context.save_for_backward(window)
        context.hop, context.samples = hop, audio.shape[1]
        return torch.fft.rfft(audio.unfold(1, len(window), hop) * window)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (window,), hop, (batch, count, bins) = context.saved_tensors, context.hop, gradient.shape
        weights = window.new_ones(bins)
        weights[1:-1] = 0.5  # the inverse transform counts the inner bins twice
        windows = torch.fft.irfft(gradient * weights, norm="forward").mul_(window)
        hops = window.new_zeros(batch, math.ceil(context.samples / hop), hop)
        for index, part in enumerate(windows.split(hop, -1)):
            hops[:, index : index + count, : part.shape[-1]] += part
        return hops.flatten(1)[:, : context.samples], None, None


class _BinPower(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, spectrum: Tensor) -> Tensor:
        context.save_for_backward(spectrum)
        return spectra.bin_power(spectrum)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return context.saved_tensors[0] * (2 * gradient)
