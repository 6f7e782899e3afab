"""The odds of each token, from the tokens before it in its chunk. docs/format.md is the specification.

It is a small network that computes in integers, so every machine gets the same odds. A frame's tokens enter one group
at a time, as in NADE (Larochelle and Murray, 2011). `lilac_codec.training.entropy` fits the tables.
"""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np

from lilac_codec.bitstream.header import CHUNK_FRAMES
from lilac_codec.bitstream.stages import stored_stages

LEVELS = 16
PAST = 3  # frames. Those before them count only in the mean of the chunk so far.
TOP = 255  # the largest activation
_SHIFT = 7
WEIGHT_UNIT = 1 << _SHIFT
DECAY = 245  # in 256ths: what each step below the best score leaves of a token's frequency
_FREQUENCIES = np.array([*accumulate(range(255), lambda last, _: max(1, last * DECAY >> 8), initial=1 << 15)], np.int32)

_FRAMES = np.arange(CHUNK_FRAMES)
_AGE = _FRAMES[:, None] - _FRAMES
# For each frame, which frames' summaries make up each of its inputs, and what their sum is divided by.
_HEARD = np.stack([*(age == _AGE for age in range(1, PAST + 1)), _AGE > 0], 1)
_COUNTS = _HEARD.sum(2, np.int32, keepdims=True).clip(1)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A product of integer matrices. NumPy's own is 50 times slower than this.

    Every factor has 8 bits, and no sum can reach 2**24. So float32 never rounds, in whatever order BLAS adds.
    """
    return (left.astype(np.float32, copy=False) @ right.astype(np.float32, copy=False)).astype(np.int32)


def _active(values: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(values, 0), TOP)


class Stage:
    """The network for a frame's tokens from `first` on."""

    def __init__(self, stored: Mapping[str, Any]) -> None:
        self.first, self.group = stored["first"], stored["group"]
        table = {name: np.frombuffer(base64.b64decode(data), np.int8) for name, data in stored["tables"].items()}
        self._summary_bias, self._hidden_bias = table["summary_bias"], table["hidden_bias"]
        self._context_bias = table["context_bias"].reshape(CHUNK_FRAMES, -1)
        self.width, context, hidden = len(self._summary_bias), self._context_bias.shape[1], len(self._hidden_bias)
        self._summary = table["summary"].reshape(-1, LEVELS, self.width)
        self._context = table["context"].reshape(context, -1).T.astype(np.float32)
        self._hidden = table["hidden"].reshape(hidden, context).T.astype(np.float32)
        self._known = table["known"].reshape(-1, LEVELS, hidden).astype(np.int32)
        self._heads = table["heads"].reshape(-1, self.group * LEVELS, hidden).astype(np.float32)
        self._heads_bias = table["heads_bias"].reshape(-1, self.group * LEVELS, 1).astype(np.int32)

    def summarise(self, tokens: np.ndarray) -> np.ndarray:
        """Frames, `[..., tokens]`, to what later frames know of them, `[..., width]`."""
        count = min(tokens.shape[-1], len(self._summary))
        return _active(self._summary[np.arange(count), tokens[..., :count]].sum(-2, np.int32) + self._summary_bias)

    def edges(self, summaries: np.ndarray, frames: slice, tokens: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """For each group of tokens: its place in a frame, and cumulative frequencies `[chunks * frames, group, 17]`.

        `summaries` is `[chunks, 32, width]`, and `tokens` is `[chunks * frames, tokens]` for these `frames` of each.
        A group is read from `tokens` only after its turn, so a decoder can fill it in meanwhile.
        """
        inputs = _product(_HEARD[frames].reshape(-1, CHUNK_FRAMES), summaries) // _COUNTS[frames].reshape(-1, 1)
        context = _product(inputs.reshape(len(tokens), -1), self._context) >> _SHIFT
        context = _active(context.reshape(len(summaries), -1, context.shape[1]) + self._context_bias[frames])
        state = (_product(context.reshape(len(tokens), -1), self._hidden) >> _SHIFT) + self._hidden_bias
        known = 0
        starts = range(self.first, min(tokens.shape[1], len(self._known)), self.group)
        for start, heads, bias in zip(starts, self._heads, self._heads_bias, strict=False):
            for index in range(known, start):
                state += self._known[index].take(tokens[:, index], 0)
            known = start
            # With the frames last, NumPy's sums and maxima over the levels are many times faster.
            scores = ((_product(heads, _active(state).T) >> _SHIFT) + bias).reshape(self.group, LEVELS, -1)
            edges = np.zeros((self.group, LEVELS + 1, len(tokens)), np.int32)
            _FREQUENCIES.take(scores.max(1, keepdims=True) - scores, mode="clip").cumsum(1, np.int32, edges[:, 1:])
            yield slice(start, start + self.group), edges.transpose(2, 0, 1)


@cache
def stage(name: str) -> Stage:
    return Stage(stored_stages()[name])
