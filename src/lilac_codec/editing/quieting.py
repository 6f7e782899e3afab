"""Keeping frames that were made quieter within reach of 16-bit samples.

The analysis adds a faint dither, so no band of a recording is ever fainter than that. Lowering the level token alone
can ask for such a band, which rounding to 16 bits then drowns. A frame in that danger gets the tokens that a recording
at its new level would have.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lilac_codec.arrays import to_numpy

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

_BLOCK, _BEFORE, _AFTER = 96, 10, 4  # frames tried at once, and the context that the model needs around them
_NOISE = 2 * 2**-15 / 12**0.5  # twice the RMS of rounding, so that another seed or runtime is safe too
_FAINT = -38  # dBFS. Where some frames fail the trial, others this faint have been seen to pass it by luck


def steadied(codec: Codec, before: np.ndarray, after: np.ndarray, decibels: np.ndarray) -> np.ndarray:
    """`after`, which is `before` louder by `[frames]` dB, with its frail frames replaced. Only lowered ones change."""
    assert codec.runtime.meaning
    steady, levels = after.copy(), codec.runtime.meaning.decibels(after)
    lowered = levels < codec.runtime.meaning.decibels(before)
    for start in range(0, len(lowered), _BLOCK):
        block = slice(start, start + _BLOCK)
        if not lowered[block].any():
            continue
        around = slice(max(start - _BEFORE, 0), block.stop + _AFTER)
        own = slice(start - around.start, block.stop - around.start)
        audio = to_numpy(codec.decode(steady[:, around]))
        heard = to_numpy(codec.encode(audio + _NOISE * np.random.default_rng(0).standard_normal(len(audio))))
        frail = lowered[block] & (heard[:, own] != steady[:, block]).any(0)
        if frail.any():
            frail |= lowered[block] & (levels[block] < _FAINT)
            gains = np.repeat(10 ** (decibels[around].clip(max=0) / 20), codec.frame_size)
            recorded = to_numpy(codec.encode(gains * to_numpy(codec.decode(before[:, around]))))
            steady[:, block] = np.where(frail, recorded[:, own], steady[:, block])
    return steady
