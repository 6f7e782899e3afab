"""Choosing what runs a model. Neither library is imported before it is chosen."""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from lilac_codec.distribution import has_torch, install_remedy, refuse_both, require_torch
from lilac_codec.errors import ModelError
from lilac_codec.models.registry import KINDS
from lilac_codec.models.sources import MODEL_FILE, locate_model, model_name
from lilac_codec.runtime.base import Runtime
from lilac_codec.runtime.graphs import DESCRIPTION
from lilac_codec.runtime.onnx import OnnxRuntime

if TYPE_CHECKING:
    from lilac_codec.models.base import Model


def as_runtime(model: Model | Runtime) -> Runtime:
    if isinstance(model, Runtime):
        return model
    from lilac_codec.runtime.pytorch import TorchRuntime

    return TorchRuntime(model)


def load_runtime(model: Any, device: Any = None, runtime: str | None = None, *, limits: bool = True) -> Runtime:
    """The arguments are those of `load`."""
    refuse_both()
    if runtime not in (None, "auto", "onnx", "torch"):
        raise ModelError(f"the runtime is {runtime!r:.40}; pass 'torch', 'onnx' or 'auto'")
    device, graphs = device or "cpu", _find_graphs(model)
    # Only the bundled graphs are sure to be those of the weights beside them.
    mixed = graphs if runtime is None and graphs and model in KINDS and find_spec("onnxruntime") else None
    if runtime in (None, "auto"):
        # Graphs in a training run's folder may be older than its weights.
        fast = runtime and graphs and not (graphs / MODEL_FILE).exists() and str(device) == "cpu"
        runtime = "onnx" if (fast and find_spec("onnxruntime")) or not has_torch() else "torch"
    loaded = _on_torch(model, device, limits, mixed) if runtime == "torch" else OnnxRuntime(graphs or _refuse(model))
    loaded.to(device)
    return loaded


def _on_torch(model: Any, device: Any, limits: bool, graphs: Path | None) -> Runtime:
    require_torch("the torch runtime")
    from lilac_codec.models.loading import load_model
    from lilac_codec.runtime.mixed import MixedRuntime
    from lilac_codec.runtime.pytorch import TorchRuntime, usable_device

    usable_device(device)  # before any download
    module = load_model(model, limits=limits)
    return MixedRuntime(module, graphs) if graphs else TorchRuntime(module)


def _find_graphs(model: Any) -> Path | None:
    if not isinstance(model, str | os.PathLike) or model == "":
        return None
    folder = KINDS[model].home if model in KINDS else Path(os.path.expanduser(model))  # noqa: PTH111 - takes any text
    return folder if isinstance(folder, Path) and os.path.isfile(folder / DESCRIPTION) else None  # noqa: PTH113


def _refuse(model: Any) -> NoReturn:
    if not hasattr(model, "read"):
        locate_model(model)  # a wrong name has an error of its own
    remedy = "use the torch runtime" if has_torch() else f"to run it on torch, {install_remedy()}"
    raise ModelError(f"{model_name(model)}: has no ONNX graphs; give a folder that `lilac export` wrote, or {remedy}")
