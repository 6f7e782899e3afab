"""A corpus of any size: memory holds a small row for each clip, and samples are read as they are asked for."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from lilac_codec.evaluation.signals import fit
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.training import recordings, shards
from lilac_codec.training.shards import Clip

ROW = np.dtype([("source", "<i4"), ("speaker", "<i4"), ("offset", "<i8"), ("samples", "<i8"), ("channel", "<i4")])
_MIX = -1  # in place of a channel


class Corpus:
    """Clips at 24 kHz. `rows` index `sources`, which are audio files and shards, and `speakers`.

    Clips are drawn in proportion to their integer `weights`, which are by default their lengths.
    """

    def __init__(
        self, sources: Sequence[Path], speakers: Sequence[str], rows: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        self.sources = sources
        self.speakers = speakers
        self.rows = rows
        self._ends = np.cumsum(rows["samples"] if weights is None else weights)

    @classmethod
    def of(cls, contents: Iterable[tuple[Path, Sequence[Clip]]]) -> Corpus:
        sources: list[Path] = []
        speakers: dict[str, int] = {}

        def rows() -> Iterator[tuple[int, ...]]:
            for source, clips in contents:
                sources.append(source)
                for _, speaker, samples, offset, channel in clips:
                    if samples:
                        code = speakers.setdefault(speaker, len(speakers))
                        yield len(sources) - 1, code, offset, samples, _MIX if channel is None else channel

        table = np.fromiter(rows(), ROW)
        return cls(sources, list(speakers), table)

    def __len__(self) -> int:
        return len(self.rows)

    def __str__(self) -> str:
        seconds = self.samples / SAMPLE_RATE
        length = f"{seconds / 3600:,.1f} h" if seconds >= 3600 else f"{seconds / 60:.1f} min"
        return f"{length} (clips: {len(self):,}, speakers: {len(np.unique(self.rows['speaker'])):,})"

    @property
    def samples(self) -> int:
        return int(self.rows["samples"].sum())

    def fingerprint(self) -> str:
        """A digest of the clips' lengths in order, which moving the files does not change."""
        return hashlib.sha256(self._ends.tobytes()).hexdigest()[:16]

    def select(self, which: np.ndarray) -> Corpus:
        """The clips at these indices, or under this mask."""
        return Corpus(self.sources, self.speakers, self.rows[which])

    def spoken_by(self, speakers: Iterable[str | int]) -> np.ndarray:
        """A mask over the clips."""
        names = set(map(str, speakers))
        return np.isin(self.rows["speaker"], [code for code, name in enumerate(self.speakers) if name in names])

    def clip(self, index: int) -> Clip:
        source, speaker, offset, samples, channel = self.rows[index].item()
        path = self.sources[source]
        name = _clip_names(path)[offset] if shards.is_shard(path) else str(path)
        return Clip(name, self.speakers[speaker], samples, offset, None if channel == _MIX else channel)

    def draw(self, rng: np.random.Generator, samples: int) -> tuple[int, int]:
        """A clip, chosen by its weight, and where in it a crop of `samples` starts."""
        index = int(self._ends.searchsorted(rng.integers(self._ends[-1]), side="right"))
        return index, int(rng.integers(max(0, self.rows["samples"][index] - samples) + 1))

    def read(self, index: int, start: int, samples: int) -> np.ndarray:
        """Float32 `[samples]` of a clip, with zeros past its end. An unreadable file raises AudioError."""
        source, _, offset, length, channel = self.rows[index].item()
        path, count = self.sources[source], min(samples, length - start)
        read_part = partial(recordings.read_part, length=offset + length, channel=None if channel == _MIX else channel)
        read = shards.read_samples if shards.is_shard(path) else read_part
        return fit(read(path, offset + start, count) if count > 0 else np.zeros(0, np.float32), samples)

    def crop(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        return self.read(*self.draw(rng, samples), samples)


@lru_cache(maxsize=64)
def _clip_names(shard: Path) -> dict[int, str]:
    return {clip.offset: clip.name for clip in shards.read_index(shard) if clip.samples}
