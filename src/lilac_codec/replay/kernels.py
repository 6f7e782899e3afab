"""NumPy's equivalents of the commonest torch operations, bound to their operands' memory.

Each takes the result and then the operation's own arguments. One that it has no signature for stays with torch.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

Step = Callable[[], object]
Kernel = Callable[..., list[Step]]
_MOST_NUMPY_PRODUCTS = 100_000  # larger matrix products stay with torch, since NumPy would start threads of its own


def kernel(name: str, args: Any, kwargs: dict[str, Any], result: Any) -> list[Step] | None:
    """The steps that write `result` anew, or None if there is no equivalent."""
    if name not in _KERNELS:
        return None
    try:
        return _KERNELS[name](*_arrays((result, *args)), **{key: _arrays(value) for key, value in kwargs.items()})
    except TypeError:
        return None


def _arrays(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_arrays, value))
    if not isinstance(value, Tensor):
        return value
    if value.dtype != torch.float32:
        raise TypeError("the two libraries mix types differently")
    return value.detach().numpy()


def _call(function: Any, *operands: Any) -> partial[object]:
    return partial(function, *(np.asarray(operand, np.float32) for operand in operands))


def _unary(function: Any) -> Kernel:
    return lambda out, x: [partial(function, x, out)]


def _binary(function: Any) -> Kernel:
    return lambda out, x, y: [_call(function, x, y, out)]


def _clamp_min(out: Array, x: Array, low: Any = 0) -> list[Step]:
    return [partial(_call(np.maximum, x, low), out=out)]


def _clamp(out: Array, x: Array, low: Any, high: Any) -> list[Step]:
    if low is None or high is None:
        raise TypeError("an open end")
    return [*_clamp_min(out, x, low), partial(_call(np.minimum, out, high), out=out)]


def _addcmul(out: Array, x: Array, y: Array, z: Array, value: float = 1) -> list[Step]:
    scaling = [_call(np.multiply, out, value, out)] if value != 1 else []
    return [partial(np.multiply, y, z, out), *scaling, partial(np.add, out, x, out)]


def _matmul(out: Array, x: Array, y: Array) -> list[Step]:
    if y.ndim != 2:
        raise TypeError("only one matrix is taken here")
    if min(x.size // x.shape[-1], y.shape[1]) == 1 or x.size * y.shape[1] < _MOST_NUMPY_PRODUCTS:
        return [partial(np.matmul, x, y, out)]
    return [partial(torch.matmul, torch.from_numpy(x), torch.from_numpy(y), out=torch.from_numpy(out))]


def _linear(out: Array, x: Array, weight: Array, bias: Array) -> list[Step]:
    if x.size == x.shape[-1] or not x.flags.c_contiguous:
        return [*_matmul(out, x, weight.T), _call(np.add, out, bias, out)]
    # With few rows, the transposed product takes half the time.
    rows = x.reshape(-1, x.shape[-1])
    product = np.empty((len(weight), len(rows)), np.float32)
    return [
        *_matmul(product, weight, rows.T),
        _call(np.add, np.moveaxis(product.reshape(-1, *x.shape[:-1]), 0, -1), bias, out),
    ]


def _sum(out: Array, x: Array, dim: Any, keepdim: bool = False) -> list[Step]:
    return [partial(np.add.reduce, x, dim, None, out, keepdim)]


def _mean(out: Array, x: Array, dim: Any, keepdim: bool = False) -> list[Step]:
    return [*_sum(out, x, dim, keepdim), _call(np.divide, out, x.size // out.size, out)]


def _cat(out: Array, parts: tuple[Array, ...], dim: int = 0) -> list[Step]:
    return [partial(np.concatenate, parts, dim, out)]


def _stack(out: Array, parts: tuple[Array, ...], dim: int = 0) -> list[Step]:
    return _cat(out, tuple(np.expand_dims(part, dim) for part in parts), dim)


def _gelu(out: Array, x: Array) -> list[Step]:
    shared = torch.from_numpy(out)  # NumPy has no error function
    share: list[Step] = [_call(np.multiply, x, 0.5**0.5, out), shared.erf_, _call(np.add, out, 1, out)]
    return [*share, partial(np.multiply, out, x, out), _call(np.multiply, out, 0.5, out)]


def _layer_norm(out: Array, x: Array, shape: Any, weight: Array | None, bias: Array | None, eps: float) -> list[Step]:
    if len(shape) != 1:
        raise TypeError("only the last axis is normalised here")
    average = np.full((x.shape[-1], 1), 1 / x.shape[-1], np.float32)
    statistic, squares = np.empty((*x.shape[:-1], 1), np.float32), np.empty(x.shape, np.float32)
    steps: list[Step] = [*_matmul(statistic, x, average), partial(np.subtract, x, statistic, out)]
    steps += [partial(np.square, out, squares), *_matmul(statistic, squares, average)]
    steps += [_call(np.add, statistic, eps, statistic), partial(np.sqrt, statistic, statistic)]
    steps.append(partial(np.divide, out, statistic, out))
    affine = ((np.multiply, weight), (np.add, bias))
    return steps + [_call(function, out, operand, out) for function, operand in affine if operand is not None]


_KERNELS: dict[str, Kernel] = {
    **{name: _unary(getattr(np, name)) for name in ("abs", "cos", "exp", "log", "sin", "sqrt", "square", "tanh")},
    "neg": _unary(np.negative),
    "add": _binary(np.add),
    "sub": _binary(np.subtract),
    "mul": _binary(np.multiply),
    "div": _binary(np.divide),
    "pow": _binary(np.power),
    "__rsub__": lambda out, x, y: [_call(np.subtract, y, x, out)],
    "__rdiv__": lambda out, x, y: [_call(np.divide, y, x, out)],
    "relu": _clamp_min,
    "flip": lambda out, x, dim: [partial(np.copyto, out, np.flip(x, dim))],
    "clamp": _clamp,
    "clamp_min": _clamp_min,
    "addcmul": _addcmul,
    "matmul": _matmul,
    "linear": _linear,
    "sum": _sum,
    "mean": _mean,
    "cat": _cat,
    "stack": _stack,
    "gelu": _gelu,
    "layer_norm": _layer_norm,
}
