"""Stand-ins, during a trace, for the operations that PyTorch's exporter lacks or exports as something slow."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lilac_codec.export.fourier import Complex, irfft, rfft
from lilac_codec.models.compact.analysis.spectra import bin_power


class Lowering(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _STAND_INS.get(function, function)(*args, **kwargs or {})


class _Operator(torch.autograd.Function):
    """`function(x)`, exported as the ONNX operator `name`."""

    @staticmethod
    def forward(context: Any, x: Tensor, function: Callable[[Tensor], Tensor], name: str) -> Tensor:
        return function(x)

    @staticmethod
    def symbolic(graph: Any, x: Any, function: Any, name: str) -> Any:
        return graph.op(name, x)


def _reshaped(function: Callable[..., Tensor], x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """With a constant shape, in place of a dozen nodes that compute it. Time is the first axis that is not 1."""
    shape = [int(size) for size in function(x, *args, **kwargs).shape]
    time = next((axis for axis, size in enumerate(shape) if size != 1), None)
    return x.reshape([-1 if axis == time else size for axis, size in enumerate(shape)])


def _unfold(x: Tensor, axis: int, size: int, hop: int) -> Tensor:
    """For `[batch, samples]` that are whole hops."""
    hops, count = x.reshape(len(x), -1, hop), size // hop
    return torch.cat([hops[:, start : start + 1 - count or None] for start in range(count)], -1)


def _pad(x: Any, pad: Sequence[Any], mode: str = "constant", value: float | None = None) -> Any:
    if isinstance(x, Complex):
        return Complex(_pad(x.real, pad), _pad(x.imag, pad))
    if isinstance(pad[-1], Tensor):  # at the end of time, by a varying amount, which would hide all sizes of a `Pad`
        return torch.cat([x, x.new_zeros(len(x), pad[-1], *map(int, x.shape[2:]))], 1)
    return F.pad(x, pad, mode, value)


def _by_rows(function: Callable[..., Tensor], x: Tensor, matrix: Tensor, *bias: Tensor | None) -> Tensor:
    """One large product, where ONNX Runtime would make one for each step of time."""
    if x.ndim < 3 or matrix.ndim > 2:
        return function(x, matrix, *bias)
    if matrix.ndim == 1:
        return (x * matrix).sum(-1)
    rows = function(x.reshape(-1, int(x.shape[-1])), matrix, *bias)
    return _reshaped(Tensor.reshape, rows, *map(int, x.shape[:-1]), -1)


def _repeat_interleave(x: Tensor, times: int, axis: int) -> Tensor:
    axis %= x.ndim
    return _reshaped(Tensor.flatten, torch.stack([x] * times, axis + 1), axis, axis + 1)


def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5) -> Tensor:
    if len(shape) == 1:
        width = int(shape[0])
        return F.layer_norm(x, [width], torch.ones(width) if weight is None else weight, bias, eps)
    # Over time too. Summing step by step keeps float32 accurate on long clips.
    x = x - x.mean(2, keepdim=True).mean(1, keepdim=True)
    return x * (x.square().mean(2, keepdim=True).mean(1, keepdim=True) + eps).rsqrt()


def _addcmul(x: Tensor, a: Tensor, b: Tensor, *, value: float = 1, out: Any = None) -> Tensor:
    return x + a * (b if value == 1 else value * b)


def _constant(function: Callable[[Tensor], Tensor], weights: Tensor) -> Tensor:
    """A function of the weights alone, worked out now."""
    return torch.from_numpy(function(weights).detach().numpy().copy())


_STAND_INS: dict[Any, Callable[..., Any]] = {
    torch.fft.rfft: rfft,
    torch.fft.irfft: irfft,
    torch.complex: Complex,
    bin_power: lambda spectrum: spectrum.real.square() + spectrum.imag.square(),
    F.pad: _pad,
    F.linear: partial(_by_rows, F.linear),
    Tensor.matmul: partial(_by_rows, Tensor.matmul),
    Tensor.__matmul__: partial(_by_rows, Tensor.matmul),
    Tensor.repeat_interleave: _repeat_interleave,
    F.layer_norm: _layer_norm,
    Tensor.unfold: _unfold,
    Tensor.flatten: partial(_reshaped, Tensor.flatten),
    Tensor.unflatten: partial(_reshaped, Tensor.unflatten),
    Tensor.reshape: partial(_reshaped, Tensor.reshape),
    Tensor.movedim: lambda x, source, target: x.movedim(source % x.ndim, target % x.ndim),
    Tensor.mT.__get__: lambda x: x.transpose(-2, -1),  # type: ignore[attr-defined]
    torch.addmv: lambda x, matrix, vector: x + matrix @ vector,
    Tensor.diff: lambda x, dim: x.narrow(dim, 1, x.shape[dim] - 1) - x.narrow(dim, 0, x.shape[dim] - 1),
    torch.addcmul: _addcmul,
    torch.lerp: lambda start, end, weight: start + weight * (end - start),
    Tensor.lerp: lambda start, end, weight: start + weight * (end - start),
    torch.exp2: lambda x: (x * math.log(2)).exp(),
    torch.sinh: lambda x: _Operator.apply(x, torch.sinh, "Sinh"),
    torch.asinh: lambda x: _Operator.apply(x, torch.asinh, "Asinh"),
    torch.linalg.inv: partial(_constant, torch.linalg.inv),
    torch.linalg.inv_ex: lambda x: SimpleNamespace(inverse=_constant(torch.linalg.inv, x)),
    torch.matrix_exp: partial(_constant, torch.matrix_exp),
    # PyTorch's generator cannot be exported, so the runtime draws noise of its own.
    torch.randn: lambda *shape, generator=None, **kwargs: torch.randn(*shape, **kwargs),
}
