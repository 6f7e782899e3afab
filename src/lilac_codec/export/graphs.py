"""Which of a model's functions become graphs."""

from importlib import import_module
from types import ModuleType

import torch

from lilac_codec.export.tracing import Graph
from lilac_codec.models.base import Model
from lilac_codec.models.registry import KINDS


def exporter_of(model: Model) -> ModuleType:
    """A module with the functions `graphs` and `facts`."""
    return import_module(KINDS[model.kind].graphs)


@torch.no_grad()
def graphs_of(model: Model, frames: int = 7) -> dict[str, Graph]:
    """Their example inputs are those of a whole clip of noise, `frames` long."""
    audio = 0.03 * torch.randn(1, frames * model.layout.frame_size, generator=torch.Generator().manual_seed(0))
    graphs: dict[str, Graph] = exporter_of(model).graphs(model, audio)
    return graphs
