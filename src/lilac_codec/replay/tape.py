"""Records the operations that follow from some tensors, and repeats them in place."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lilac_codec.replay.kernels import Step, kernel

_ASKS_NO_VALUE = {"__get__", "__len__", "dim", "size", "numel", "is_floating_point"}
_LOOKS_AT_NO_VALUE = {"new_zeros", "new_ones", "new_full", "new_tensor", "zeros_like"}


class Tape(TorchFunctionMode):
    """Within its `with` block, notes each operation whose result depends on `inputs`.

    Views and constants need no repeating. Code that branches on a value is repeatable as long as each such test
    comes out false, as a test for a rare case does.
    """

    def __init__(self, inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self.repeatable = True
        self._varying = {_address(tensor): tensor for tensor in inputs}  # kept, so that no address is used again
        self._steps: list[Step] = []

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if self.repeatable and self._vary((args, tuple(kwargs.values()))):
            self._note(func, args, kwargs, result)
        return result

    def replay(self) -> bool:
        """Recompute every recorded tensor from what the inputs now hold. False if a test came out true."""
        try:
            with np.errstate(all="ignore"):  # as in torch
                for step in self._steps:
                    step()
        except _OtherPath:
            return False
        return True

    def _vary(self, values: Any) -> bool:
        return any(tensor.numel() and _address(tensor) in self._varying for tensor in _tensors(values))

    def _note(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any], result: Any) -> None:
        name, results = func.__name__, list(_tensors(result))
        if name == "__bool__" and not result:
            self._steps.append(_guard(args[0].numpy()))
        elif name in _LOOKS_AT_NO_VALUE or (name in _ASKS_NO_VALUE and not results):
            pass
        elif not results or _writes(name, kwargs) or _has_varying_shape(name, args):
            self.repeatable = False
        elif any(tensor.numel() and _address(tensor) not in self._varying for tensor in results):
            self._varying.update((_address(tensor), tensor) for tensor in results)
            self._steps += kernel(name, args, kwargs, result) or [_plain(func, args, kwargs, results)]


class _OtherPath(Exception):
    pass


def _guard(test: np.ndarray) -> Step:
    def step() -> None:
        if test:
            raise _OtherPath

    return step


def _plain(func: Callable[..., Any], args: Any, kwargs: dict[str, Any], results: list[Tensor]) -> Step:
    args = [tuple(value) if isinstance(value, list) else value for value in args]  # the caller may change its list

    def step() -> None:
        for recorded, new in zip(results, _tensors(func(*args, **kwargs)), strict=True):
            recorded.copy_(new)

    return step


def _writes(name: str, kwargs: dict[str, Any]) -> bool:
    in_place = name.endswith("_") and not name.endswith("__")
    return in_place or name in {"__iand__", "__ior__", "__ipow__"} or bool(kwargs.get("inplace")) or "out" in kwargs


def _has_varying_shape(name: str, args: Any) -> bool:
    masked = name == "__getitem__" and any(index.element_size() == 1 for index in _tensors(args[1]))
    return masked or name in {"nonzero", "unique", "masked_select"}


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
