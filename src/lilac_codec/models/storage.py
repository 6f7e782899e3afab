"""Our model files: safetensors weights, with the model's kind and configuration as metadata."""

from __future__ import annotations

import dataclasses
import json
import os
import uuid
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from lilac_codec.errors import LilacError, ModelError, OutputError
from lilac_codec.models.base import Model

FORMAT_VERSION = 1
# One key, since safetensors writes several in a random order and equal models should give equal files.
METADATA_KEY = "lilac_codec"
# Each kind's class, in the package `models.KIND`, which is imported only when a file asks for it.
MODEL_CLASSES = {"compact": "CompactModel", "published": "PublishedModel"}


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`, which keeps its former content unless the whole write succeeds."""
    path = Path(path)
    header = {"version": FORMAT_VERSION, "kind": model.kind, "config": dataclasses.asdict(model.config)}
    weights = {
        name: tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in model.state_dict().items()
    }
    content = safetensors.torch.save(weights, {METADATA_KEY: json.dumps(header, sort_keys=True)})
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OutputError(f"{path}: cannot write the model ({error.strerror}); check the folder and disk") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def read_model(path: Path) -> Model:
    """The model that `save_model` wrote to `path`."""
    try:
        with safe_open(path, framework="pt") as file:
            model_type, config = _parse_header(file.metadata() or {}, path)
            names = file.keys()
            # Copies, so that the model does not change or crash when its file is overwritten.
            weights = {name: file.get_tensor(name).clone() for name in names}
    except (SafetensorError, OSError) as error:
        raise ModelError(f"{path}: damaged or incomplete model file ({error}); copy or download it again") from error
    model = build_model(model_type, config, path)
    check_weights({name: tuple(tensor.shape) for name, tensor in model.state_dict().items()}, weights, path)
    return assign_weights(model, weights)


def build_model(model_type: type[Model], settings: Mapping[str, Any], path: Path) -> Model:
    """A model that awaits `assign_weights`, made without touching the caller's random numbers. Errors name `path`."""
    # The published network holds nothing but its stored tensors, so its 58M random starting values can be skipped.
    placement = torch.device("meta") if model_type.kind == "published" else nullcontext()
    try:
        with torch.random.fork_rng(devices=[]), placement:
            return model_type(model_type.config_type(**{key: _frozen(value) for key, value in settings.items()}))
    except (LilacError, TypeError, ValueError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise ModelError(f"{path}: unusable configuration ({cause}); a newer lilac-codec may read it") from error


def check_weights(shapes: Mapping[str, tuple[int, ...]], weights: Mapping[str, Tensor], path: Path) -> None:
    """Require finite tensors of exactly these names and shapes."""

    def refuse(name: str, fault: str) -> NoReturn:
        raise ModelError(f"{path}: tensor {name!r} {fault}; give an intact model file")

    for name in sorted(shapes.keys() ^ weights.keys()):
        refuse(name, "is missing" if name in shapes else "is not part of the model")
    for name, shape in shapes.items():
        if weights[name].shape != shape:
            refuse(name, f"has shape {list(weights[name].shape)} instead of {list(shape)}")
        if not weights[name].float().isfinite().all():
            refuse(name, "holds NaN or infinity")


def assign_weights(model: Model, weights: Mapping[str, Tensor]) -> Model:
    """`model` in evaluation mode, holding `weights` themselves where their type is already its own."""
    typed = {name: weights[name].to(like.dtype).contiguous() for name, like in model.state_dict().items()}
    model.load_state_dict(typed, assign=True)
    return model.eval()


def _parse_header(metadata: Mapping[str, str], path: Path) -> tuple[type[Model], dict[str, Any]]:
    if METADATA_KEY not in metadata:
        raise ModelError(f"{path}: these are not lilac-codec weights; give a file that `lilac train` wrote")
    try:
        header = json.loads(metadata[METADATA_KEY])
        if header["version"] > FORMAT_VERSION:
            raise ModelError(f"{path}: model file of the newer version {header['version']}; upgrade lilac-codec")
        kind, config = header["kind"], dict(header["config"])
        if kind not in MODEL_CLASSES:
            raise ModelError(f"{path}: unknown kind of model {kind!r}; upgrade lilac-codec")
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{path}: the model's description is damaged; copy or download it again") from error
    return getattr(import_module(f"lilac_codec.models.{kind}"), MODEL_CLASSES[kind]), config


def _frozen(value: Any) -> Any:
    """JSON has no tuples, and a frozen configuration no lists."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
