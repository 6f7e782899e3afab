"""What the fill learns from: a crop's coordinates, pitch and voicing. A frozen analysis need compute them only once."""

from typing import NamedTuple

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.state import StreamState


class Analysed(NamedTuple):
    z: Tensor  # before rounding
    pitch: Tensor  # as in `Features`
    voicing: Tensor


def analysed(analysis: CompactAnalysis, audio: Tensor) -> Analysed:
    z, features = analysis.coordinates(analysis.spectrum(audio, StreamState()), StreamState())
    return Analysed(z, features.pitch, features.voicing)


class AnalysisCache:
    """Remembers numbered crops, at 2 kB for each second of audio."""

    def __init__(self, analysis: CompactAnalysis) -> None:
        self._analysis = analysis
        self._known: dict[int, list[Tensor]] = {}

    def __call__(self, audio: Tensor, numbers: list[int]) -> Analysed:
        """`numbers` name the last crops of `audio`. Those before them will not come again."""
        first = len(audio) - len(numbers)
        new = {number: row for row, number in enumerate(numbers, first) if number not in self._known}
        parts = analysed(self._analysis, audio[[*range(first), *new.values()]])
        for row, number in enumerate(new, first):
            self._known[number] = [part[row].clone() for part in parts]
        known = zip(*(self._known[number] for number in numbers), strict=True)
        return Analysed(*(torch.stack([*part[:first], *rows]) for part, rows in zip(parts, known, strict=True)))
