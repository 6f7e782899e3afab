"""Choosing the speech of a test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pyloudnorm

from lilac_codec.corpus.columns import USUAL, Columns
from lilac_codec.corpus.spans import open_span
from lilac_codec.errors import AudioError, EvaluationError
from lilac_codec.evaluation.clips import Clip, as_unicode, balance, find_clips
from lilac_codec.evaluation.signals import resample
from lilac_codec.files.endpoints import Warn
from lilac_codec.listening.design import RATE

SECONDS = (4, 10)  # the paper's
_LEAST_SECONDS = 1
# Opened for each clip that is wanted, at most, so that a large corpus of short clips is not read whole.
_CANDIDATES = 30


@dataclass(frozen=True)
class Excerpt:
    name: str
    corpus: str
    audio: np.ndarray  # float32 [samples]
    rate: int
    cut: bool

    @property
    def short(self) -> bool:
        return len(self.audio) < SECONDS[0] * self.rate


def loudness(audio: np.ndarray) -> float:
    """Integrated loudness (ITU-R BS.1770) of mono samples at `RATE`, in LUFS; -inf for silence."""
    return float(pyloudnorm.Meter(RATE).integrated_loudness(audio))


def choose_excerpts(data: Sequence[Path], count: int, warn: Warn, columns: Columns = USUAL) -> list[Excerpt]:
    """Up to `count`: from each corpus in turn, and within one evenly from its speakers."""
    places = list(dict.fromkeys(place.resolve() for place in data))
    distinct = len({place.name for place in places}) == len(places)
    share, corpora = -(-count // len(places)), []
    for place in places:
        corpus = as_unicode(place.name if distinct else place)
        corpora.append(_from_corpus(place, corpus, f"{corpus}/" if len(places) > 1 else "", share, warn, columns))
    return [excerpt for turn in zip_longest(*corpora) for excerpt in turn if excerpt][:count]


def _from_corpus(place: Path, corpus: str, prefix: str, count: int, warn: Warn, columns: Columns) -> list[Excerpt]:
    """Whole clips of the paper's length come first, then the starts of longer ones, then short ones."""
    chosen: list[Excerpt] = []
    for clip in balance(find_clips(place, warn, columns), _CANDIDATES * count):
        try:
            excerpt = Excerpt(prefix + clip.name, corpus, *_read(clip, warn))
        except AudioError as error:
            warn(f"skipped {error}")
            continue
        chosen = sorted([*chosen, excerpt], key=lambda each: (each.short, each.cut))[:count]
        if len(chosen) == count and not (chosen[-1].short or chosen[-1].cut):
            break
    if not chosen:
        raise EvaluationError(f"{place}: no clip can be used; give speech of {SECONDS[0]} to {SECONDS[1]} s a file")
    return chosen


def _read(clip: Clip, warn: Warn) -> tuple[np.ndarray, int, bool]:
    """The samples, their rate, and whether they were cut from a longer clip."""
    audio = np.zeros(0, np.float32)
    with open_span(clip.path, clip.span, warn=warn) as recording:
        rate = recording.rate
        for block in recording.blocks():
            audio = np.concatenate([audio, block])
            if len(audio) > SECONDS[1] * rate:
                break
    if cut := len(audio) > SECONDS[1] * rate:
        audio = audio[: _pause(audio, rate)]
    if len(audio) < _LEAST_SECONDS * rate:
        raise AudioError(f"{clip.path}: it is under {_LEAST_SECONDS} s long")
    if not np.isfinite(loudness(resample(audio, rate, RATE))):
        raise AudioError(f"{clip.path}: it is silent")
    return audio, rate, cut


def _pause(audio: np.ndarray, rate: int) -> int:
    """The middle of the quietest fifth of a second at which the clip would have a fit length."""
    start, stop, size = SECONDS[0] * rate, SECONDS[1] * rate, rate // 5
    energy = np.square(audio[start:stop], dtype=np.float64).cumsum()
    return start + int((energy[size:] - energy[:-size]).argmin()) + size // 2
