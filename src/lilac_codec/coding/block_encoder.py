"""The codec's stream encoder, for audio that is often just one block."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from lilac_codec.arrays import to_numpy
from lilac_codec.layout import SAMPLE_RATE, resampled_length
from lilac_codec.streaming import StreamEncoder, encode_clips

if TYPE_CHECKING:
    from lilac_codec.codec import Codec


class BlockEncoder:
    """Unless `live`, the first block waits: a push and a flush would run the model twice on every short clip.

    Above effort 0, `searched` is told the seconds done. Samples are not checked: the reader has done that, and warned.
    """

    def __init__(
        self,
        codec: Codec,
        rate: int = SAMPLE_RATE,
        *,
        live: bool = False,
        effort: int = 0,
        searched: Callable[[float], None] | None = None,
    ) -> None:
        self.samples = 0  # taken so far, at 24 kHz
        self._codec, self._rate = codec, rate
        self._stream: StreamEncoder | None = (
            StreamEncoder(codec._encoding(effort, searched), rate) if live or effort else None
        )
        self._first = np.zeros(0, np.float32)

    def push(self, block: np.ndarray) -> np.ndarray:
        """`[samples]` to the `[coordinates, frames]` that are ready."""
        if self._stream is None:
            if not len(self._first):
                self._first = block
                return np.zeros((self._codec.layout.coordinates, 0), np.int64)
            self._stream = self._codec.stream_encoder(self._rate)
            block = np.concatenate([self._first, block])
        tokens = self._stream._feed(np.asarray(block, np.float32)[None], final=False)[0]
        self.samples = self._stream.samples
        return to_numpy(tokens)

    def flush(self) -> np.ndarray:
        if self._stream is not None:
            tokens = self._stream.flush()
            self.samples = self._stream.samples
        else:
            tokens = encode_clips(self._codec._encoding(0), np.asarray(self._first, np.float32)[None], self._rate)[0]
            self.samples = resampled_length(len(self._first), self._rate, SAMPLE_RATE, self._codec.frame_size)
        return to_numpy(tokens)
