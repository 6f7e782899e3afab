"""Audio files in."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import soundfile

from lilac_codec.errors import AudioError


def read_audio(path: str | os.PathLike[str]) -> tuple[np.ndarray, int]:
    """A whole recording as mono float32, and its sample rate in Hz."""
    try:
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.SoundFileError as error:
        raise AudioError(f"{path}: cannot be read as audio") from error
    return samples.mean(1), rate


def find_audio(folder: str | os.PathLike[str]) -> list[Path]:
    """The audio files under a folder, sorted."""
    return sorted(p for p in Path(folder).rglob("*") if p.suffix.lower() in {".wav", ".flac", ".ogg", ".opus", ".mp3"})
