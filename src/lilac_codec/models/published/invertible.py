"""The invertible layers. `forward` is the direction of analysis; all tensors are `[batch, time, channels]`."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lilac_codec.models.published.config import STEM_CHANNELS
from lilac_codec.models.published.convnext import ResidualNet

STEM_KERNEL = 5


class Squeeze(nn.Module):
    """Trade time for channels: step `factor·t + p` of channel `c` becomes step `t` of channel `p·channels + c`."""

    def __init__(self, factor: int) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, x: Tensor) -> Tensor:
        return x.unflatten(1, (-1, self.factor)).flatten(2)

    def inverse(self, y: Tensor) -> Tensor:
        return y.unflatten(2, (self.factor, -1)).flatten(1, 2)


class OrthogonalMix(nn.Module):
    """Mix the channels by `base · expm(L - Lᵀ)`, where `L` is the lower triangle of `rotation`. Only that is learnt."""

    base: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.rotation = nn.Parameter(torch.zeros(channels, channels))
        self.register_buffer("base", torch.empty(channels, channels))
        if not self.base.is_meta:
            nn.init.orthogonal_(self.base)
        self._cache: tuple[Tensor, Tensor] | None = None

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix().T

    def inverse(self, y: Tensor) -> Tensor:
        return y @ self.matrix()

    def matrix(self) -> Tensor:
        """Without gradients, this is computed once and kept for as long as the weights stay the same."""
        if torch.is_grad_enabled() or self.base.is_meta:
            return self._compute()
        # Values are compared since version counters miss a write through `.data`, and inference tensors have none.
        weights, cache = torch.stack([self.base, self.rotation]), self._cache
        if cache is None or not _same(cache[0], weights):
            cache = self._cache = weights, self._compute()
        return cache[1]

    def _compute(self) -> Tensor:
        lower = self.rotation.tril()
        skew = lower - lower.T
        if skew.is_mps:  # Apple GPUs have no matrix exponential
            skew = skew.cpu()
        return self.base @ torch.matrix_exp(skew).to(self.base.device)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and a.dtype == b.dtype and torch.equal(a, b)


class MixBlock(nn.Module):
    """Two additive couplings between two orthogonal mixes."""

    def __init__(self, channels: int, hidden: int, depth: int) -> None:
        super().__init__()
        self.halves = first, second = channels // 2, channels - channels // 2
        self.mix_in = OrthogonalMix(channels)
        self.f = ResidualNet(first, second, hidden, depth)
        self.g = ResidualNet(second, first, hidden, depth)
        self.mix_out = OrthogonalMix(channels)

    def forward(self, x: Tensor) -> Tensor:
        a, b = self.mix_in(x).split(self.halves, 2)
        b = b + self.f(a)
        a = a + self.g(b)
        return self.mix_out(torch.cat([a, b], 2))

    def inverse(self, y: Tensor) -> Tensor:
        a, b = self.mix_out.inverse(y).split(self.halves, 2)
        a = a - self.g(b)
        b = b - self.f(a)
        return self.mix_in.inverse(torch.cat([a, b], 2))


class StemBlock(nn.Module):
    """An affine coupling and a general matrix. Its weights describe synthesis, so `forward` is what undoes them."""

    def __init__(self, hidden: int, log_scale_bound: float) -> None:
        super().__init__()
        self.halves = first, second = STEM_CHANNELS // 2, STEM_CHANNELS - STEM_CHANNELS // 2
        self.log_scale_bound = log_scale_bound
        self.mix = nn.Parameter(torch.zeros(STEM_CHANNELS, STEM_CHANNELS).fill_diagonal_(1))
        self.widen = nn.Conv1d(first, hidden, STEM_KERNEL, padding=STEM_KERNEL // 2)
        self.head = nn.Conv1d(hidden, 2 * second, STEM_KERNEL, padding=STEM_KERNEL // 2)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        a, b = x.split(self.halves, 2)
        log_scale, shift = self._affine(a)
        return torch.cat([a, (b - shift) * (-log_scale).exp()], 2) @ torch.linalg.inv_ex(self.mix).inverse.T

    def inverse(self, y: Tensor) -> Tensor:
        a, b = (y @ self.mix.T).split(self.halves, 2)
        log_scale, shift = self._affine(a)
        return torch.cat([a, b * log_scale.exp() + shift], 2)

    def _affine(self, a: Tensor) -> tuple[Tensor, Tensor]:
        raw_scale, shift = self.head(F.gelu(self.widen(a.mT))).mT.chunk(2, 2)
        return self.log_scale_bound * raw_scale.tanh(), shift


class Stage(nn.Module):
    """Halve the time axis, then mix the `channels` that result."""

    def __init__(self, channels: int, hidden: int, depth: int) -> None:
        super().__init__()
        self.squeeze = Squeeze(2)
        self.mix = MixBlock(channels, hidden, depth)

    def forward(self, x: Tensor) -> Tensor:
        return self.mix(self.squeeze(x))

    def inverse(self, y: Tensor) -> Tensor:
        return self.squeeze.inverse(self.mix.inverse(y))
