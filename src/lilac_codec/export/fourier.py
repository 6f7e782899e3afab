"""Real FFTs and complex tensors, out of real matrix products.

ONNX has no complex type, and ONNX Runtime's DFT is slow at any size but a power of two. One step of Cooley and Tukey's
split, into `rows × columns` points, takes an eighth of the arithmetic of a single matrix and needs no large table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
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
    first, second, bins = _stages(n or length)
    rows = length // bins.shape[1]  # the others would be padding
    x = x.reshape(-1, length).T.reshape(rows, -1)  # with the windows innermost, every product is a large one
    x = _table(second) @ (_table(first[:, :rows]) @ x).reshape(*second.shape[:2], -1)
    x = x.reshape(2 * bins.size, -1)
    place = np.unique(bins, return_index=True)[1]
    real, imag = (x.index_select(0, torch.tensor(2 * place + part)).T.reshape(batch, -1, len(place)) for part in (0, 1))
    return Complex(real, imag)


def irfft(spectrum: Complex, n: int | None = None) -> Tensor:
    """As `torch.fft.irfft` on `[batch, windows, bins]`: the transpose of the above, with each bin's weight."""
    batch, given = len(spectrum.real), int(spectrum.real.shape[-1])
    n = n or 2 * (given - 1)
    first, second, bins = _stages(n)
    # A bin counts for its mirror image too, unless that is in the same class.
    weight = np.where(bins % (_ROWS // 2), 2 / n, 1 / n) * (bins < given)
    places = bins.clip(max=given - 1).reshape(-1, 1) + np.array([0, given])
    x = torch.cat([part.reshape(-1, given).T for part in (spectrum.real, spectrum.imag)])
    x = x.index_select(0, torch.tensor(places.ravel())).reshape(*second.shape[:2], -1)
    x = _table(second.swapaxes(1, 2) * weight.repeat(2, 1)[:, None]) @ x
    return (_table(first.T) @ x.reshape(len(first), -1)).reshape(n, -1).T.reshape(batch, -1, n)


def _stages(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For sample `a × columns + b` and bin `c + rows × d`, the first matrix sums over a, and the second ones over b.

    Real samples need only half the classes c: a bin above `n / 2` is the conjugate of one that another class holds.
    Returns `[c × 2, a]`, `[c, d × 2, 2 × b]`, where 2 is the real and the imaginary part, and the bin of `[c, d]`.
    """
    classes, columns = np.arange(_ROWS // 2 + 1)[:, None], np.arange(n // _ROWS)
    first = np.exp(-2j * np.pi / _ROWS * classes * np.arange(_ROWS))
    bins = classes + _ROWS * columns
    second = np.exp(-2j * np.pi / n * bins[..., None] * columns)
    second = np.concatenate([second, 1j * second], -1)
    second = np.where(bins[..., None] > n // 2, second.conj(), second)
    return _parts(first), _parts(second), np.minimum(bins, n - bins)


def _parts(matrix: np.ndarray) -> np.ndarray:
    """Each complex row as two real ones."""
    return np.stack([matrix.real, matrix.imag], -2).reshape(*matrix.shape[:-2], -1, matrix.shape[-1])


def _table(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.float32))
