"""What `load()` gives by default: PyTorch encodes, and the same model's graphs decode, which is faster."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lilac_codec.arrays import Array, to_numpy, to_tensor
from lilac_codec.models.base import Model
from lilac_codec.runtime.base import Runtime
from lilac_codec.runtime.onnx import OnnxRuntime, OnnxState
from lilac_codec.runtime.pytorch import TorchRuntime


class MixedRuntime(TorchRuntime):
    def __init__(self, model: Model, graphs: Path) -> None:
        super().__init__(model)
        self._graphs = [_GraphDecoder(graphs, TorchRuntime(model))]  # shared with the runtimes for the other rates

    @property
    def decoder(self) -> Runtime:
        return self._graphs[0].at(self.layout) if self._graphs and self.device.type == "cpu" else self

    def module(self, *, read_only: bool = False) -> Model:
        if not read_only:  # whoever holds it may change its weights, which the graphs would not follow
            self._graphs.clear()
        return self.model


class _GraphDecoder(OnnxRuntime):
    """Takes and gives tensors, and uses as many threads as PyTorch may."""

    def __init__(self, folder: Path, owner: TorchRuntime) -> None:
        super().__init__(folder)
        self._owner = owner

    def fill(self, tokens: Array, state: OnnxState) -> Any:
        return super().fill(to_numpy(tokens), state)

    def invert(self, tokens: Array, filled: Any, state: OnnxState) -> Array:
        return self.place(super().invert(to_numpy(tokens), filled, state))

    def place(self, array: Array) -> Tensor:
        return to_tensor(array, "cpu")

    @property
    def threads(self) -> int:
        return self._owner.threads

    @threads.setter
    def threads(self, count: int) -> None:
        self._owner.threads = count

    @property
    def device(self) -> torch.device:
        return self._owner.device
