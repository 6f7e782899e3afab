"""Real FFTs and complex tensors, out of real matrix products.

ONNX has no complex type, and ONNX Runtime's DFT is slow at any size but a power of two. One step of Cooley and Tukey's
split, into `rows × columns` points, takes a sixth of the arithmetic of a single matrix and needs no large table.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_ROWS = 32  # divides every size in use


@dataclass
class Complex:
    """Stands in for a complex tensor, as far as the models use one."""

    real: Tensor
    imag: Tensor

    def __getitem__(self, index: Any) -> Complex:
        return Complex(self.real[index], self.imag[index])

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Complex | Tensor) -> Complex:
        if isinstance(other, Tensor):
            return Complex(self.real * other, self.imag * other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def detach(self) -> Complex:
        return self

    @classmethod
    def __torch_function__(cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return NotImplemented  # having this lets torch's functions hand one to `Lowering`


def rfft(x: Tensor, n: int | None = None) -> Complex:
    """As `torch.fft.rfft` on `[batch, windows, samples]`."""
    batch, length = len(x), int(x.shape[-1])
    n = n or length
    columns = n // _ROWS
    # Sample `a × columns + b` and bin `c + rows × d`: the first product sums over a, and the second over b.
    a, b, c, d = length // columns, columns, _ROWS, columns // 2 + 1
    cos, sin = _waves(_axis(c, 2) * _axis(a, 1), _ROWS)
    first = torch.stack([cos, -sin], 1).reshape(2 * c, a)
    cos, sin = _waves((_axis(c, 3) + _ROWS * _axis(d, 2)) * _axis(b, 1), n)
    second = torch.cat([torch.cat([cos, sin], 2), torch.cat([-sin, cos], 2)], 1)
    x = x.reshape(-1, a * b).T.reshape(a, -1)  # with the windows innermost, every product is a large one
    x = (second @ (first @ x).reshape(c, 2 * b, -1)).transpose(0, 1).reshape(2 * d * c, -1).T
    x = x.reshape(batch, -1, 2 * d * c)
    return Complex(x[..., : n // 2 + 1], x[..., d * c : d * c + n // 2 + 1])


def irfft(spectrum: Complex, n: int | None = None) -> Tensor:
    """As `torch.fft.irfft` on `[batch, windows, bins]`: the transpose of the above, with each bin's weight."""
    batch, bins = len(spectrum.real), int(spectrum.real.shape[-1])
    n = n or 2 * (bins - 1)
    a, b, c, d = _ROWS, n // _ROWS, _ROWS, -(-bins // _ROWS)
    parts = [torch.nn.functional.pad(part, (0, d * c - bins)) for part in (spectrum.real, spectrum.imag)]
    x = torch.cat(parts, -1).reshape(-1, c).T.reshape(c, -1, 2 * d).transpose(1, 2)
    index = _axis(c, 3) + _ROWS * _axis(d, 1)
    weight = torch.where(index % (n // 2) == 0, 1 / n, 2 / n)
    cos, sin = (weight * wave for wave in _waves(index * _axis(b, 2), n))
    halfway = torch.cat([torch.cat([cos, -sin], 2), torch.cat([sin, cos], 2)], 1) @ x
    cos, sin = _waves(_axis(a, 2) * _axis(c, 1), _ROWS)
    last = torch.stack([cos, -sin], 2).reshape(a, 2 * c)
    return (last @ halfway.reshape(2 * c, -1)).reshape(n, -1).T.reshape(batch, -1, n)


def _axis(size: int, place: int) -> Tensor:
    """0 to `size - 1`, along the `place`-th axis from the end."""
    return torch.arange(size).reshape(size, *[1] * (place - 1))


def _waves(steps: Tensor, turn: int) -> tuple[Tensor, Tensor]:
    angle = (steps % turn).double() * (2 * math.pi / turn)
    return angle.cos().float(), angle.sin().float()
