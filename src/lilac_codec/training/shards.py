"""The authors' shards: `NAME.bin` holds 16-bit mono samples at 24 kHz, and `NAME.idx.json` lists its clips."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lilac_codec.errors import AudioError
from lilac_codec.evaluation.signals import from_pcm16
from lilac_codec.files.atomic import atomic_path
from lilac_codec.layout import SAMPLE_RATE

INDEX_SUFFIX = ".idx.json"
SAMPLE_TYPE = np.dtype("<i2")
FULL_SCALE = 32768


class Clip(NamedTuple):
    name: str  # a file's path, or a shard's clip id
    speaker: str  # empty if unknown
    samples: int  # at 24 kHz
    offset: int = 0  # in its shard or recording
    channel: int | None = None  # of its recording; None is the mix


def is_shard(path: Path) -> bool:
    return path.suffix == ".bin"


def index_of(shard: Path) -> Path:
    return shard.with_suffix(INDEX_SUFFIX)


def shard_of(index: Path) -> Path:
    return index.with_name(index.name.removesuffix(INDEX_SUFFIX) + ".bin")


def read_index(shard: Path) -> list[Clip]:
    path = index_of(shard)
    try:
        index = json.loads(path.read_bytes())
        rate, sample_type = index["sr"], np.dtype(index["dtype"])
        clips = [
            Clip(
                str(clip.get("id", f"{shard.stem}_{number}")),
                "" if clip.get("reader") is None else str(clip["reader"]),
                int(clip["n_samples"]),
                int(clip["offset_samples"]),
            )
            for number, clip in enumerate(index["clips"])
        ]
        stored = shard.stat().st_size // SAMPLE_TYPE.itemsize
    except OSError as error:
        raise AudioError(f"{error.filename}: cannot be read ({error.strerror})") from error
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        raise AudioError(f"{path}: not a shard index ({error!r})") from error
    if rate != SAMPLE_RATE or sample_type != SAMPLE_TYPE:
        raise AudioError(f"{path}: holds {sample_type} at {rate} Hz, and shards must be int16 at {SAMPLE_RATE} Hz")
    if not all(0 <= clip.offset <= clip.offset + clip.samples <= stored for clip in clips):
        raise AudioError(f"{shard}: shorter than its index says")
    return clips


def read_samples(shard: Path, start: int, count: int) -> np.ndarray:
    # A plain read uses the page cache as a memory map does, and holds no descriptor for each of thousands of shards.
    try:
        with shard.open("rb", buffering=0) as file:
            file.seek(start * SAMPLE_TYPE.itemsize)
            data = file.read(count * SAMPLE_TYPE.itemsize)
    except OSError as error:
        raise AudioError(f"{shard}: cannot be read ({error.strerror})") from error
    if len(data) < count * SAMPLE_TYPE.itemsize:
        raise AudioError(f"{shard}: shorter than its index says")
    return from_pcm16(np.frombuffer(data, SAMPLE_TYPE))


def write_shard(shard: Path, recordings: Iterable[tuple[str, str, np.ndarray]]) -> None:
    """Store (name, speaker, float samples at 24 kHz). The index comes last, so a shard that has one is whole."""
    clips, offset = [], 0
    with atomic_path(shard) as partial, partial.open("wb") as file:
        for name, speaker, audio in recordings:
            scale = (FULL_SCALE - 1) / np.abs(audio).max(initial=1)
            file.write((audio * scale).round().astype(SAMPLE_TYPE).tobytes())
            clips.append({"id": name, "reader": speaker, "book": "", "offset_samples": offset, "n_samples": len(audio)})
            offset += len(audio)
    with atomic_path(index_of(shard)) as partial:
        index = {"sr": SAMPLE_RATE, "dtype": "int16", "source": "lilac-codec", "clips": clips}
        partial.write_text(json.dumps(index), encoding="utf-8")
