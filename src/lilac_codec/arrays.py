"""The few operations that NumPy arrays and torch tensors spell differently. Nothing here imports torch."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any  # a NumPy array or a torch tensor


def is_tensor(array: object) -> bool:
    torch = sys.modules.get("torch")  # whoever has a tensor has imported it
    return isinstance(array, getattr(torch, "Tensor", ()))


def to_numpy(array: Array) -> np.ndarray:
    return array.numpy(force=True) if is_tensor(array) else array


def to_tensor(array: Array, device: Any) -> Array:
    # Torch takes no reversed or read-only memory.
    tensor = array if is_tensor(array) else sys.modules["torch"].from_numpy(np.require(array, None, ["C", "W"]))
    return tensor.to(device)


def like(array: np.ndarray, other: Array) -> Array:
    """`array`, as the kind of array that `other` is and on its device."""
    return to_tensor(array, other.device) if is_tensor(other) else array


def concatenate(parts: Sequence[Array], axis: int = 0) -> Array:
    return sys.modules["torch"].cat(parts, axis) if is_tensor(parts[0]) else np.concatenate(parts, axis)


def copied(array: Array) -> Array:
    return array.clone() if is_tensor(array) else array.copy()


def contiguous(array: Array) -> Array:
    return array.contiguous() if is_tensor(array) else np.ascontiguousarray(array)


def resized(audio: Array, samples: int) -> Array:
    """float32 `[clips, samples]`, cut or followed by zeros."""
    zeros = np.zeros((len(audio), max(samples - audio.shape[1], 0)), np.float32)
    return concatenate([audio[:, :samples], like(zeros, audio)], 1)
