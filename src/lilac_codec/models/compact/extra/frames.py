"""Frames in the base analysis's coordinates, from which a spectrum of another shape can be made."""

from typing import NamedTuple

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.features import Features
from lilac_codec.models.compact.analysis.level import to_level
from lilac_codec.models.state import StreamState


class Frames(NamedTuple):
    rms: Tensor
    values: Tensor  # [batch, frames, 29]: the pitch values and the learned ones
    shape: Tensor
    heard: Features

    @classmethod
    def of(cls, base: CompactAnalysis, spectrum: Tensor, state: StreamState) -> "Frames":
        rms, gains, shape = base.split(spectrum)
        heard = base.reader(rms, shape, state)
        return cls(rms, base.mixer(gains, base.mixer.condition(heard, state), state), shape, heard)

    @property
    def z(self) -> Tensor:
        """As from `CompactAnalysis.coordinates`."""
        return torch.cat([to_level(self.rms), self.values], -1)

    def reshaped(self, base: CompactAnalysis, shape: Tensor, state: StreamState) -> Tensor:
        """The spectrum that has these base values and `shape`, which differs from their own in its carriers alone."""
        condition = base.mixer.condition(base.reader.reread(self.heard, shape, state), state)
        return base.split.inverse(self.rms, base.mixer.inverse(self.values, condition, state), shape)
