"""Our model files: safetensors weights, with the model's kind, configuration and checksum as metadata."""

from __future__ import annotations

import dataclasses
import json
import os
import zlib
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, BinaryIO, NoReturn

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from lilac_codec.errors import LilacError, ModelError
from lilac_codec.files.atomic import atomic_path
from lilac_codec.limits import MAX_SIZES, beyond_limit
from lilac_codec.models.base import Model
from lilac_codec.models.registry import KINDS

FORMAT_VERSION = 1
# One key, since safetensors writes several in a random order and equal models should give equal files.
METADATA_KEY = "lilac_codec"
_LONGEST_HEADER = 100_000_000  # bytes; safetensors' own limit


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`, which keeps its former content unless the whole write succeeds."""
    header = {"version": FORMAT_VERSION, "kind": model.kind, "config": dataclasses.asdict(model.config)}
    weights = {
        name: tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in model.state_dict().items()
    }
    header["crc32"] = _checksum(header, weights)
    with atomic_path(path) as partial:
        partial.write_bytes(safetensors.torch.save(weights, {METADATA_KEY: json.dumps(header, sort_keys=True)}))


def read_model(file: BinaryIO, path: str, limits: bool = True) -> Model:
    """The model that `save_model` wrote, from the start of a seekable file. Errors name `path`."""
    header = _read_header(file, path)
    if limits:
        _check_sizes(header["config"], path)
    file.seek(0)
    try:
        # Copies lie in aligned memory, on which the last bits of a matrix product can depend.
        weights = {name: tensor.clone() for name, tensor in safetensors.torch.load(file.read()).items()}
    except (SafetensorError, KeyError, ValueError, RuntimeError) as error:  # the last three from tensors' types
        cause = str(error).partition("\n")[0][:100]
        raise ModelError(f"{path}: damaged or incomplete model file ({cause}); copy or download it again") from error
    model = build_model(KINDS[header["kind"]].model_type, header["config"], weights, path)
    check_weights({name: tuple(tensor.shape) for name, tensor in model.state_dict().items()}, weights, path)
    if "crc32" in header and header["crc32"] != _checksum(header, weights):
        raise ModelError(f"{path}: damaged model file (its weights fail their checksum); copy or download it again")
    return assign_weights(model, weights)


def build_model(
    model_type: type[Model], settings: Mapping[str, Any], weights: Mapping[str, Tensor], path: str
) -> Model:
    """A model that awaits `assign_weights`, made without touching the caller's random numbers. Errors name `path`."""
    # The published network holds nothing but its stored tensors, so its 58M random starting values can be skipped.
    placement = torch.device("meta") if model_type.kind == "published" else nullcontext()
    settings = {**getattr(model_type.config_type, "former_defaults", {}), **settings}
    try:
        config = model_type.config_type(**{key: _frozen(value) for key, value in settings.items()})
        # What is built stays in proportion to the file, whatever its configuration claims.
        if getattr(config, "fewest_weights", 0) <= sum(tensor.numel() for tensor in weights.values()):
            with torch.random.fork_rng(devices=[]), placement:
                return model_type(config)
    except (LilacError, TypeError, ValueError, RuntimeError) as error:
        cause = str(error).partition("\n")[0][:100]
        raise ModelError(f"{path}: unusable configuration ({cause}); a newer lilac-codec may read it") from error
    raise ModelError(f"{path}: holds too few weights for the sizes that it claims; give an intact model file")


def check_weights(shapes: Mapping[str, tuple[int, ...]], weights: Mapping[str, Tensor], path: str) -> None:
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


def _read_header(file: BinaryIO, path: str) -> dict[str, Any]:
    """Our part of the safetensors header, which is a length in 8 bytes and then JSON."""
    try:
        length = min(int.from_bytes(file.read(8), "little"), _LONGEST_HEADER)
        text = (json.loads(file.read(length)).get("__metadata__") or {}).get(METADATA_KEY)
    except (AttributeError, ValueError, RecursionError) as error:
        raise ModelError(f"{path}: damaged or incomplete model file (its header); copy or download it again") from error
    if text is None:
        raise ModelError(f"{path}: these are not lilac-codec weights; give a file that `lilac train` wrote")
    try:
        header = json.loads(text)
        if header["version"] > FORMAT_VERSION:
            raise ModelError(f"{path}: model file of the newer version {header['version']}; upgrade lilac-codec")
        if header["kind"] not in KINDS:
            raise ModelError(f"{path}: unknown kind of model {header['kind']!r:.60}; upgrade lilac-codec")
        return {**header, "config": {**header["config"]}}
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise ModelError(f"{path}: the model's description is damaged; copy or download it again") from error


def _check_sizes(settings: Mapping[str, Any], path: str) -> None:
    for name, size in settings.items():
        limit = MAX_SIZES.get(name.rpartition("_")[2])
        if limit and isinstance(size, int) and size > limit:
            raise ModelError(beyond_limit(path, f"claims a {name!r:.60} of {size}", str(limit)))


def _checksum(header: Mapping[str, Any], weights: Mapping[str, Tensor]) -> int:
    """CRC-32 of the configuration as JSON with sorted keys, and then of each tensor's bytes, in order of name."""
    crc = zlib.crc32(json.dumps(header["config"], sort_keys=True).encode())
    for name in sorted(weights):
        crc = zlib.crc32(weights[name].flatten().view(torch.uint8).numpy().data, crc)
    return crc


def _frozen(value: Any) -> Any:
    """JSON has no tuples, and a frozen configuration no lists."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
