"""What a model offers the codec: an invertible analysis and a fill."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np
from torch import Tensor, nn

from lilac_codec.layout import Layout
from lilac_codec.models.space import SearchSpace
from lilac_codec.models.state import StreamState

ANALYSIS_ID_BYTES = 8


class Inverse(Protocol):
    def inverse(self, values: Tensor, filled: Any, state: StreamState) -> Tensor:
        """As `Analysis.inverse`."""


class Meaning(Protocol):
    """What a model's tokens say. Gain, pitch and realigning need it, and concealment is better with it.

    All is NumPy, and tokens are int64 `[coordinates, frames]`, of any rate. Values are those of the lowest.
    """

    def values(self, tokens: np.ndarray) -> np.ndarray:
        """`[frames, values]`, on scales along which it makes sense to average."""

    def tokens(self, values: np.ndarray) -> np.ndarray:
        """The tokens nearest to any such values."""

    def decibels(self, tokens: np.ndarray) -> np.ndarray:
        """Each frame's RMS in dBFS, `[frames]`. Silence, which no gain changes, has minus infinity."""

    def with_gain(self, tokens: np.ndarray, decibels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tokens louder by `[frames]` dB, and which frames hit the end of the range. Silence stays silence."""

    def with_pitch(self, tokens: np.ndarray, cents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Likewise, higher by `[frames]` cents. Frames with no voice stay."""

    def positions(self, unrounded: np.ndarray) -> np.ndarray:
        """The values that decoding leaves within a quarter of a whole number, from `Model.unrounded`.

        They count quantiser steps, and are NaN beyond the outer bins' centres, where decoding leaves them free.
        """


class Analysis(nn.Module, ABC):
    """An invertible map from samples to kept and discarded coordinates. It alone defines what tokens mean."""

    @abstractmethod
    def forward(self, audio: Tensor, state: StreamState) -> Tensor:
        """`[batch, samples]` to the kept coordinates, `[batch, frames, coordinates]`."""

    @abstractmethod
    def inverse(self, values: Tensor, filled: Any, state: StreamState) -> Tensor:
        """Samples whose kept coordinates round to `values`, the discarded ones being taken from `filled`."""


class HigherRates(Protocol):
    """A model's rates above its lowest. Their tokens, `[batch, frames, count]`, begin with those of each rate below."""

    @property
    def layouts(self) -> tuple[Layout, ...]:
        """Rising."""

    @property
    def analysis(self) -> nn.Module:
        """All that defines the further tokens, with the model's own analysis."""

    def encode(self, audio: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        """`[batch, samples]` to the tokens of the highest rate, and the values that they were rounded from."""

    def extend(self, audio: Tensor, tokens: Tensor, state: StreamState) -> Tensor:
        """Likewise to the tokens alone, given those of the lowest rate, which may lag `audio`."""

    def fill(self, tokens: Tensor, state: StreamState) -> Any:
        """As `Model.fill`, from the tokens of the highest rate, of which each frame's last ones may be `ABSENT`."""

    def inverse(self, tokens: Tensor, filled: Any, state: StreamState) -> Tensor:
        """As `Analysis.inverse`, likewise."""


class Model(nn.Module, ABC):
    """Built as `cls(config)`, where `config` is a frozen dataclass of JSON values that is saved with the weights.

    `fill(values, state)` gives whatever `analysis.inverse` takes as `filled`. The guarantee does not depend on it.
    """

    kind: ClassVar[str]
    config_type: ClassVar[Any]

    config: Any
    layout: Layout
    analysis: Analysis
    fill: nn.Module

    # A model that is local in time leaves this None, and carries its context from chunk to chunk in a StreamState.
    # One that needs a whole clip is given consecutive segments of this many frames, each as a clip of its own.
    segment_frames: int | None = None
    # For a local model: how many samples must follow a frame before it is encoded, or decoded.
    encoder_lookahead: int = 0
    decoder_lookahead: int = 0

    def unrounded(self, audio: Tensor, state: StreamState) -> Tensor:
        """`[batch, samples]` to all the values that encoding rounds, `[batch, frames, values]`."""
        return self.analysis(audio, state)

    @property
    def synthesis(self) -> Inverse:
        """What decoding inverts the analysis with. A model may choose among the samples that give the same tokens."""
        return self.analysis

    @property
    def higher(self) -> HigherRates | None:
        """`layout`, `analysis` and `fill` are those of the lowest rate. This is the rest, if the model has more."""
        return None

    def decoded(self, values: Tensor, state: StreamState) -> Tensor:
        """`[batch, frames, coordinates]` of the lowest rate, as the quantiser's values, to samples."""
        return self.synthesis.inverse(values, self.fill(values, state), state)

    def search_space(self) -> SearchSpace:
        """For the encoder's search. The default takes it that decoding leaves every value at its level."""
        return SearchSpace(self.layout, self.decoded)

    def analysis_id(self) -> bytes:
        """A digest of the analysis weights: models that share it share their tokens."""
        return _digest(self.kind.encode(), self.analysis)

    def higher_analysis_id(self) -> bytes:
        """The same for the higher rates. It covers both analyses."""
        assert self.higher
        return _digest(self.analysis_id(), self.higher.analysis)


def _digest(start: bytes, analysis: nn.Module) -> bytes:
    # Stored files carry this, and it covers the names of the weights: renaming an attribute of a frozen analysis, or
    # of any of its layers, would orphan them all.
    digest = hashlib.sha256(start)
    for name, tensor in sorted(analysis.state_dict().items()):
        digest.update(f"{name}{list(tensor.shape)}".encode())
        digest.update(tensor.detach().float().cpu().contiguous().numpy().astype("<f4", copy=False).data)
    return digest.digest()[:ANALYSIS_ID_BYTES]
