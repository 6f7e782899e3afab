"""Reading a PyTorch model from wherever `sources` finds it."""

from __future__ import annotations

import io
import os
from typing import BinaryIO

import torch

from lilac_codec.errors import ModelError
from lilac_codec.models.base import Model
from lilac_codec.models.precision import torch_defaults
from lilac_codec.models.sources import find_model, model_name
from lilac_codec.models.storage import read_model

_ZIP_MAGIC = b"PK\x03\x04"
_LFS_POINTER = b"version https://git-lfs"


def load_model(name_or_path: str | os.PathLike[str] | BinaryIO = "compact", *, limits: bool = True) -> Model:
    """`"compact"`, `"published"`, a model file or file object, a trained folder or a hub repository, on the CPU.

    `limits=False` lifts the limits on the sizes that a file may claim.
    """
    path = model_name(name_or_path)
    # Decoding may take a gradient, which weights made in inference mode forbid.
    with torch.inference_mode(False), torch_defaults(torch.device("cpu")):
        try:
            if hasattr(name_or_path, "read"):
                if not isinstance(name_or_path.read(0), bytes):
                    raise ModelError(f"{path}: is open as text; open it with 'rb'")
                return _read(io.BytesIO(name_or_path.read()), path, limits)
            path = str(found := find_model(name_or_path))
            with found.open("rb") as file:
                return _read(file, path, limits)
        except (OSError, ValueError) as error:  # the latter from a closed file
            cause = getattr(error, "strerror", None) or error
            raise ModelError(f"{path}: cannot read the model ({cause}); check the path and its rights") from error


def _read(file: BinaryIO, path: str, limits: bool) -> Model:
    start = file.read(len(_LFS_POINTER))
    file.seek(0)
    if start.startswith(_ZIP_MAGIC):
        from lilac_codec.models.published.checkpoint import read_checkpoint

        return read_checkpoint(file, path)
    if start[8:9] == b"{":  # safetensors: the header's length, then its JSON
        return read_model(file, path, limits)
    if start == _LFS_POINTER:
        raise ModelError(f"{path}: only a Git LFS pointer to the weights; run `git lfs pull` in its repository")
    raise ModelError(f"{path}: not a model file; give a .safetensors file from `lilac train` or the authors' .pt file")
