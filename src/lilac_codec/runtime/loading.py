"""Choosing what runs a model. Neither library is imported before it is chosen."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lilac_codec.runtime.base import Runtime

if TYPE_CHECKING:
    from lilac_codec.models.base import Model


def as_runtime(model: Model | Runtime) -> Runtime:
    if isinstance(model, Runtime):
        return model
    from lilac_codec.runtime.pytorch import TorchRuntime

    return TorchRuntime(model)


def load_runtime(model: Any, device: Any, *, limits: bool) -> Runtime:
    from lilac_codec.models.loading import load_model
    from lilac_codec.runtime.pytorch import TorchRuntime, usable_device

    target = usable_device(device or "cpu")  # before any download
    runtime = TorchRuntime(load_model(model, limits=limits))
    runtime.to(target)
    return runtime
