"""Rows' audio to tokens: side by side in threads on a CPU, and in batches of equal lengths on a GPU."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lilac_codec.arrays import to_numpy
from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.coding.block_encoder import BlockEncoder
from lilac_codec.coding.encoding import BLOCK_SECONDS, true_length
from lilac_codec.corpus import pool
from lilac_codec.corpus.spans import open_span
from lilac_codec.datasets.fetching import Audio
from lilac_codec.editing.realigning import Realignment, realign_blocks
from lilac_codec.layout import SAMPLE_RATE

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

# In samples. They bound memory, and have not been tuned on a GPU.
_LONGEST_BATCHED = 60 * SAMPLE_RATE
_SORTED = 7200 * SAMPLE_RATE  # read before any is coded: about a shard, since few clips are equally long

Consume = Callable[[Iterator[np.ndarray], Callable[..., None]], np.ndarray]


@dataclass(frozen=True)
class Coded:
    values: np.ndarray  # tokens `[coordinates, frames]`, or the samples while they wait for a batch
    samples: int  # the true length at 24 kHz
    warnings: list[str]


Results = Generator[tuple[Audio, Coded | BaseException], None, None]


class _TooLong(Exception):
    """For a batch."""


@dataclass(frozen=True)
class Coder:
    """`options` are those of `encode_file`."""

    codec: Codec
    options: dict[str, Any]
    jobs: int

    def code(self, rows: Iterable[Audio]) -> Results:
        """Each row with its tokens or its error, in any order."""
        if not self.codec.runtime.batches:
            return self._in_threads(rows, self._encode)
        if self.options["effort"] or self.options["realign"]:  # these run the model on one clip at a time
            return replace(self, jobs=1)._in_threads(rows, self._encode)
        return self._in_batches(rows)

    def _in_threads(self, rows: Iterable[Audio], consume: Consume) -> Results:
        with closing(pool.in_threads(partial(self._read, consume), rows, self.jobs)) as results:
            for audio, future in results:
                yield audio, future.exception() or future.result()

    def _in_batches(self, rows: Iterable[Audio]) -> Results:
        """The threads only read."""
        waiting, held = list[tuple[Audio, Coded]](), 0
        with closing(self._in_threads(rows, _gather)) as results:
            for audio, result in results:
                if isinstance(result, _TooLong):
                    yield from self._in_threads([audio], self._encode)
                elif isinstance(result, BaseException):
                    yield audio, result
                else:
                    waiting.append((audio, result))
                    if (held := held + len(result.values)) > _SORTED:
                        yield from self._encode_all(waiting)
                        waiting, held = [], 0
        yield from self._encode_all(waiting)

    def _encode_all(self, clips: list[tuple[Audio, Coded]]) -> Results:
        by_frames = defaultdict(list)
        for clip in clips:
            by_frames[self.codec.layout.frames(len(clip[1].values))].append(clip)
        for batch in by_frames.values():
            try:
                coded = self.codec.encode([read.values for _, read in batch])
            except Exception:  # as when memory runs out; a row that is at fault then fails alone
                yield from replace(self, jobs=1)._in_threads([audio for audio, _ in batch], self._encode)
                continue
            for (audio, read), tokens in zip(batch, coded, strict=True):
                yield audio, replace(read, values=to_numpy(tokens))

    def _read(self, consume: Consume, audio: Audio, check_stop: Callable[..., None]) -> Coded:
        codec, warnings, count = self.codec, list[str](), 0
        reading = {name: self.options[name] for name in ("channel", *vars(ReadOptions()))} | audio.options

        def counted(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
            nonlocal count
            for block in blocks:
                check_stop()
                count += len(block)
                yield block

        with open_span(audio.open(), audio.row.span, warn=warnings.append, **reading) as recording:
            blocks = recording.resampled(SAMPLE_RATE, codec.frame_size, BLOCK_SECONDS)
            blocks = realign_blocks(codec, blocks, Realignment()) if self.options["realign"] else blocks
            values = consume(counted(blocks), check_stop)
            samples = true_length(codec, recording, count)
        return Coded(values, samples, warnings)

    def _encode(self, blocks: Iterator[np.ndarray], check_stop: Callable[..., None]) -> np.ndarray:
        encoder = BlockEncoder(self.codec, effort=self.options["effort"], searched=check_stop)
        return np.concatenate([*map(encoder.push, blocks), encoder.flush()], 1)


def _gather(blocks: Iterator[np.ndarray], check_stop: Callable[..., None]) -> np.ndarray:
    samples = np.zeros(0, np.float32)
    for block in blocks:
        if len(samples := np.concatenate([samples, block])) > _LONGEST_BATCHED:
            raise _TooLong
    return samples
