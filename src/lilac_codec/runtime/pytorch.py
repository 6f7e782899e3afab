"""A model, run by PyTorch on any of its devices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from lilac_codec.arrays import Array, to_tensor
from lilac_codec.errors import ModelError
from lilac_codec.models.base import HigherRates, Model
from lilac_codec.models.precision import torch_defaults
from lilac_codec.models.registry import KINDS
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import to_tokens, to_values
from lilac_codec.runtime.base import Runtime


class TorchRuntime(Runtime):
    name = "torch"

    def __init__(self, model: Model) -> None:
        self.model = model
        self.kind, self.layout, self.meaning = model.kind, model.layout, KINDS[model.kind].meaning
        self.layouts = (model.layout, *(model.higher.layouts if model.higher else ()))
        self.segment_frames = model.segment_frames
        self.encoder_lookahead, self.decoder_lookahead = model.encoder_lookahead, model.decoder_lookahead

    def analysis_id(self) -> bytes:
        return self.model.higher_analysis_id() if self.is_higher else self.model.analysis_id()

    def start(self, *, final: bool = True, seed: int = 0) -> StreamState:
        return StreamState(final=final, seed=seed)

    def analyse(self, audio: Tensor, state: StreamState) -> Tensor:
        if self.is_higher:
            return self.higher.encode(audio, state)[0][..., : self.layout.coordinates]
        return to_tokens(self.model.analysis(audio, state), self.layout.levels)

    def unrounded(self, audio: Tensor, state: StreamState) -> Tensor:
        return self.higher.encode(audio, state)[1] if self.is_higher else self.model.unrounded(audio, state)

    def fill(self, tokens: Tensor, state: StreamState) -> Any:
        if self.are_higher(tokens):
            return self.higher.fill(tokens, state)
        return self.model.fill(to_values(tokens, self.layout.levels), state)

    def invert(self, tokens: Tensor, filled: Any, state: StreamState) -> Tensor:
        if self.are_higher(tokens):
            return self.higher.inverse(tokens, filled, state)
        return self.model.synthesis.inverse(to_values(tokens, self.layout.levels), filled, state)

    @property
    def higher(self) -> HigherRates:
        higher = self.model.higher
        assert higher
        return higher

    @property
    def parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.model.parameters())

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def to(self, device: str | torch.device) -> None:
        if self.device.type == "meta" != usable_device(device).type:
            raise ModelError("a codec on the meta device has no weights to move; load it again")
        with torch.inference_mode(False):  # as in `load_model`
            self.model.to(usable_device(device))

    def module(self, *, read_only: bool = False) -> Model:
        return self.model

    def place(self, array: Array) -> Tensor:
        return to_tensor(array, self.device)

    @contextmanager
    def running(self) -> Iterator[None]:
        with torch.inference_mode(), torch_defaults(self.device):
            yield

    @property
    def threads(self) -> int:
        """PyTorch has one count for the whole process."""
        return torch.get_num_threads()

    @threads.setter
    def threads(self, count: int) -> None:
        torch.set_num_threads(count)


def usable_device(name: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:  # torch raises each for a bad device
        reason = str(error).splitlines()[0][:100]
        raise ModelError(
            f"device {str(name)!r} cannot be used ({reason}); use cpu, or cuda or mps with a PyTorch built for it"
        ) from None
