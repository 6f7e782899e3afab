"""Turns a function of tensors and a `StreamState` into an ONNX graph whose state is inputs and outputs.

This uses PyTorch's TorchScript exporter. It records arithmetic on lengths as it stands, so one graph serves a stream's
first, middle and last chunk, where `torch.export` would have to prove each slice's length for all of them.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import onnx
import torch
from torch import Tensor, nn

from lilac_codec.export.lowering import Lowering
from lilac_codec.models.base import Model
from lilac_codec.models.state import Slot, StreamState

OPSET = 18
_SIDES = ("state", "next")  # what a slot's name follows, as an input and as an output


class Graph(NamedTuple):
    """`run(state, *inputs)` gives the outputs. `final` and `seed`, if among the inputs, reach it through the state."""

    run: Callable[..., tuple[Tensor, ...]]
    inputs: dict[str, Tensor]  # examples, of several frames wherever the length may vary
    outputs: tuple[str, ...]
    lengths: dict[str, str]  # what to call axis 1 of each input and output in which it varies
    shares: str = ""  # an earlier graph, whose slots this one takes as they are

    def call(self, state: StreamState, inputs: Mapping[str, Any]) -> tuple[Tensor, ...]:
        state.final, state.seed = inputs.get("final", False), inputs.get("seed", 0)
        return self.run(state, *(tensor for name, tensor in inputs.items() if name not in ("final", "seed")))


class Start(NamedTuple):
    """How a stream's tensor starts."""

    zeros: Tensor
    varies: bool  # in length


@dataclass
class _TracedState(StreamState):
    """Never branches: `final` and `seed` are tensors, and a slot is there from the start, as zeros or as nothing."""

    starts: dict[Slot, Start] = field(default_factory=dict)  # shared with forks

    def is_new(self, slot: Slot) -> Any:
        used = Slot(slot.layer, f"{slot.name}_used")
        before = self._started(used, torch.zeros(1, dtype=torch.int64), varies=False)
        self[used] = before.clamp_min(1)
        return 1 - before[0]

    def window(self, slot: Slot, chunk: Tensor, before: int, after: int = 0) -> Tensor:
        """The host sees to it that the window yields at least one step."""
        parts = [self._started(slot, _zeros(chunk, before), varies=after > 0), chunk]
        joined = torch.cat([*parts, _zeros(chunk, after)[:, : after * self.final]] if after else parts, 1)
        self[slot] = joined[:, -before - after :]
        return joined

    def queue(self, slot: Slot, chunk: Tensor, *, take: int | None = None, multiple: int = 1) -> Tensor:
        self._started(slot, _zeros(chunk, 0), varies=True)
        return super().queue(slot, chunk, take=take, multiple=multiple)

    def _started(self, slot: Slot, zeros: Tensor, varies: bool) -> Tensor:
        self.starts.setdefault(self._key(slot), Start(zeros, varies))
        return self._tensors.setdefault(self._key(slot), zeros)


def _zeros(like: Tensor, steps: int) -> Tensor:
    return torch.zeros(len(like), steps, *map(int, like.shape[2:]), dtype=like.dtype)


class Tracer:
    """Traces one model's graphs, which all give a slot the same name."""

    def __init__(self, model: Model) -> None:
        self._model, self._paths = model, {layer: path for path, layer in model.named_modules()}
        self._starts: dict[Slot, Start] = {}
        self._slots: dict[str, list[Slot]] = {}  # of each graph

    @property
    def state(self) -> dict[str, Tensor]:
        """What a stream starts with."""
        return {self._name(slot): start.zeros for slot, start in self._starts.items()}

    def trace(self, name: str, graph: Graph) -> onnx.ModelProto:
        """The weights are inputs too, named as in the model's file."""
        self._slots[name] = slots = self._discover(graph)
        reads, writes = ({f"{side}.{self._name(slot)}": self._starts[slot] for slot in slots} for side in _SIDES)
        lengths = graph.lengths | {key: f"{key}.steps" for key, start in (reads | writes).items() if start.varies}

        def forward(*tensors: Tensor) -> tuple[Tensor, ...]:
            state = _TracedState(_tensors=dict(zip(slots, tensors[len(graph.inputs) :], strict=True)))
            with Lowering():
                outputs = graph.call(state, dict(zip(graph.inputs, tensors, strict=False)))
            return *outputs, *(state[slot] for slot in slots)

        # With gradients, layers that have a second path, in place and in tiles, take the plain one.
        with warnings.catch_warnings(), torch.enable_grad(), io.BytesIO() as file:
            warnings.simplefilter("ignore")  # of each size that is taken as a constant
            torch.onnx.export(
                _Function(self._model, forward),
                (*graph.inputs.values(), *(start.zeros.clone() for start in reads.values())),
                file,  # type: ignore[arg-type]
                input_names=[*graph.inputs, *reads],
                output_names=[*graph.outputs, *writes],
                dynamic_axes={key: {1: length} for key, length in lengths.items()},
                opset_version=OPSET,
                export_params=False,
                do_constant_folding=False,
                dynamo=False,
            )
            return onnx.load_model_from_string(file.getvalue())

    @torch.no_grad()
    def _discover(self, graph: Graph) -> list[Slot]:
        """Run it once, to learn which slots it has and how they start."""
        given = {slot: self._starts[slot].zeros for slot in self._slots.get(graph.shares, ())}
        state = _TracedState(_tensors=given, starts=self._starts)
        graph.call(state, graph.inputs)
        for slot, tensor in state._tensors.items():
            self._starts.setdefault(slot, Start(torch.zeros_like(tensor), varies=False))
        return list(state._tensors)

    def _name(self, slot: Slot) -> str:
        return f"{self._paths[slot.layer]}.{slot.name}"


class _Function(nn.Module):
    """A function as the exporter wants it: a module with the model's own weights, under their own names."""

    def __init__(self, model: Model, forward: Callable[..., tuple[Tensor, ...]]) -> None:
        super().__init__()
        for name, part in model.named_children():
            self.add_module(name, part)
        self._forward = forward
        self.training = model.training  # the exporter restores this mode throughout

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return self._forward(*tensors)
