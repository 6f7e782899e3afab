"""Putting edited audio back on one frame grid, so that its decoded spans encode to the tokens that they came from."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lilac_codec.arrays import to_numpy
from lilac_codec.audio.blocks import resample
from lilac_codec.editing.buffer import SampleBuffer
from lilac_codec.editing.grid import FULL_WARM_UP, GridSearch
from lilac_codec.editing.spans import stretches
from lilac_codec.errors import ModelError
from lilac_codec.inputs import as_samples, check_sample_rate
from lilac_codec.layout import SAMPLE_RATE

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

_FADE = (0.5 - 0.5 * np.cos(np.pi * (np.arange(240) + 0.5) / 240)).astype(np.float32)  # 10 ms
# A cut lies in the frame after one span, and spoils up to two more by their context. That is where a seam is free.
_SEAM_FRAMES = 3


@dataclass(frozen=True)
class Span:
    """Decoded audio that realigning found. Samples are at 24 kHz, and are fractions after a cut at another rate.

    Attributes:
        start: Seconds into the input.
        end: Likewise.
        offset: Its frames began this many samples after those of a plain encode: from 0 to under 2560.
        added: Samples added in the seam before it, or dropped if negative: at most half a frame.
        first_frame: Where it lies in the tokens.
        frames: How many frames it has.
    """

    start: float
    end: float
    offset: float
    added: float
    first_frame: int
    frames: int


@dataclass
class Realignment:
    """What realigning found and did.

    Attributes:
        spans: A `Span` for each stretch of decoded audio, in order. A recording that was never decoded has none.
        input_samples: The length before, at 24 kHz.
        output_samples: The length after.
    """

    spans: list[Span] = field(default_factory=list)
    input_samples: int = 0
    output_samples: int = 0

    def as_dict(self) -> dict[str, Any]:
        """The same for JSON, with the difference of the lengths as `added_samples`."""
        return asdict(self) | {"added_samples": self.output_samples - self.input_samples}


def realign(codec: Codec, audio: Any, sample_rate: int = SAMPLE_RATE) -> tuple[np.ndarray, Realignment]:
    """Find the frame grid of decoded audio again after cuts, insertions and joins, and put it all on one.

    Args:
        codec: A codec with the compact analysis that decoded the audio.
        audio: One clip, `[samples]`, of a type that `Codec.encode` takes.
        sample_rate: Of `audio`, in Hz.

    Returns:
        float32 `[samples]` at 24 kHz for `Codec.encode`, and a `Realignment`. Without decoded spans, nothing moves.

    Raises:
        AudioError: As for `Codec.encode`.
        ModelError: The model's grid cannot be found.
    """
    report = Realignment()
    samples, rate = to_numpy(as_samples(audio, batched=False)), check_sample_rate(sample_rate)
    blocks = realign_blocks(codec, resample([samples], rate, SAMPLE_RATE, codec.frame_size, len(samples) + 1), report)
    return np.concatenate([np.zeros(0, np.float32), *blocks]), report


def check_realignable(codec: Codec) -> None:
    if not codec.runtime.meaning:
        raise ModelError(f"model {codec.name} cannot realign: only a compact model can; leave --realign out")


def realign_blocks(codec: Codec, blocks: Iterable[np.ndarray], report: Realignment) -> Iterator[np.ndarray]:
    """`realign` over float32 blocks at 24 kHz, in constant memory. `report` is complete when the blocks end.

    Blocks keep their sizes, so where nothing moves an encoder does the very same arithmetic.
    """
    check_realignable(codec)
    meaning, samples = codec.runtime.meaning, SampleBuffer(blocks)
    assert meaning
    search = GridSearch(
        samples,
        lambda audio: meaning.positions(codec._unrounded(audio)),
        codec.frame_size,
        codec.runtime.encoder_lookahead,
    )
    held, given, sizes = [], 0, samples.block_sizes
    for piece in _Splicer(search, report).pieces():
        held.append(piece)
        while sizes and given + sizes[0] <= report.output_samples:
            block, rest = np.split(np.concatenate(held) if len(held) > 1 else held[0], [sizes.popleft()])
            held, given = [rest], given + len(block)
            yield block
    if given < report.output_samples:
        yield np.concatenate(held)


class _Splicer:
    """Copies the input, and jumps back or ahead before each span by as little as puts that on the output's grid."""

    def __init__(self, search: GridSearch, report: Realignment) -> None:
        self.search, self.samples, self.frame, self.report = search, search.samples, search.frame, report
        self.cursor = 0.0  # where in the input the next sample of output comes from

    def pieces(self) -> Iterator[np.ndarray]:
        spans, frame, last_end = self.report.spans, self.frame, None
        for start, end, decoded in stretches(self.search):
            if not decoded:
                yield self._copy(end - _SEAM_FRAMES * frame)
            else:
                added = (self.cursor - start - self.report.output_samples + frame / 2) % frame - frame / 2
                if added:
                    yield from self._seam(start, added)
                if added or start != last_end:
                    first = round((self.report.output_samples + start - self.cursor) / frame)
                    spans.append(Span(start / SAMPLE_RATE, 0, start % frame, added, first, 0))
                frames = round((end - spans[-1].start * SAMPLE_RATE) / frame)
                spans[-1], last_end = replace(spans[-1], end=end / SAMPLE_RATE, frames=frames), end
                yield self._copy(end)
            self.samples.release(min(self.cursor, end) - (FULL_WARM_UP + 1) * frame)
        while self.samples.clamp(self.cursor + frame) == self.cursor + frame:
            yield self._copy(self.cursor + frame)
        # Less than a sample that a resampler left over must not begin another frame.
        yield self._copy(self.samples.taken - (self.cursor % 1 > 0))
        self.report.input_samples = self.samples.taken

    def _copy(self, end: float) -> np.ndarray:
        return self._given(self.samples.read(self.cursor, max(math.ceil(end - self.cursor), 0)))

    def _given(self, piece: np.ndarray) -> np.ndarray:
        self.cursor += len(piece)
        self.report.output_samples += len(piece)
        return piece

    def _seam(self, start: float, added: float) -> Iterator[np.ndarray]:
        """Repeat or drop the quietest stretch of that length, shortly before `start`, under a cross-fade."""
        if not self.cursor and start <= _SEAM_FRAMES * self.frame:  # a trimmed start: pad it, or trim it further
            silence = max(math.ceil(added), 0)
            self.cursor = -added
            yield self._given(self.samples.read(self.cursor, silence + len(_FADE)) * np.pad(_FADE, (silence, 0)))
            return
        overlap, moved = self.frame // 16, math.ceil(abs(added)) + len(_FADE)  # frames reach into their neighbours
        yield self._copy(max(self.cursor, start - _SEAM_FRAMES * self.frame) + overlap)
        repeated = max(math.ceil(added), 0)
        room = max(min(int(start - self.cursor), self.frame) - overlap - moved + repeated, 1)
        power = np.square(self.samples.read(self.cursor - repeated, room + moved), dtype=float).cumsum()
        yield self._copy(self.cursor + int((power[moved:] - power[:-moved]).argmin()))
        leaving = self.samples.read(self.cursor, len(_FADE))
        self.cursor -= added
        yield self._given(leaving + _FADE * (self.samples.read(self.cursor, len(_FADE)) - leaving))
