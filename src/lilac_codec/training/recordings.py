"""Audio files as a corpus sees them: mono, at 24 kHz, and read in part where the format can seek."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from lilac_codec.audio.recording import read_audio
from lilac_codec.audio.timeline import count_seconds
from lilac_codec.errors import AudioError
from lilac_codec.evaluation.signals import resample
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.training.messages import say_once

_MARGIN = SAMPLE_RATE // 10  # read beyond each end of a crop, so that the resampler has settled within it
_PERIOD = SAMPLE_RATE // 25  # the usual rates, 11,025 Hz too, have a sample at each multiple of this


def count_samples(path: Path) -> int:
    return _not_empty(path, math.floor(count_seconds(path) * SAMPLE_RATE + 1e-3))


def read_whole(path: Path, channel: int | None = None) -> np.ndarray:
    audio, rate = read_audio(path, channel=channel, warn=say_once)
    _not_empty(path, len(audio))
    return resample(audio, rate, SAMPLE_RATE)


def read_part(path: Path, start: int, count: int, length: int, channel: int | None = None) -> np.ndarray:
    """At most `count` samples from `start`, reading nothing past `length`, all at 24 kHz."""
    first, end = max(start - _MARGIN, 0) // _PERIOD * _PERIOD, min(start + count + _MARGIN, length)
    begins, lasts = first / SAMPLE_RATE, (end - first) / SAMPLE_RATE
    audio, rate = read_audio(path, channel=channel, start=begins, duration=lasts, warn=say_once)
    return resample(audio, rate, SAMPLE_RATE)[start - first :][:count]


def _not_empty(path: Path, samples: int) -> int:
    if not samples:
        raise AudioError(f"{path}: holds no samples")
    return samples
