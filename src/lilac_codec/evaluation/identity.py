"""Digests of whatever a saved score depends on, so that a resumed run never reuses a stale one."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

import torch

_CHARACTERS = 32


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:_CHARACTERS]


def file_digest(path: Path) -> str:
    hashed = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            hashed.update(block)
    return hashed.hexdigest()[:_CHARACTERS]


def weights_digest(network: torch.nn.Module) -> str:
    hashed = hashlib.sha256()
    for name, tensor in network.state_dict().items():
        if isinstance(tensor, torch.Tensor):
            hashed.update(name.encode())
            hashed.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return hashed.hexdigest()[:_CHARACTERS]
