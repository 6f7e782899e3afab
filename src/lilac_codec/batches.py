"""Coding clips of mixed lengths side by side, for a device that gains by it.

Only clips with the same count of frames share a batch. A clip's end is coded otherwise than a place where silence
follows, so any more padding would change its last frame.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import soxr

from lilac_codec.arrays import Array, concatenate, resized, to_numpy
from lilac_codec.layout import SAMPLE_RATE, Layout, resampled_length

_MOST_CLIPS = 64  # which bounds the memory, since a long clip is coded a piece at a time


def whole_frames(samples: Array, rate: int, layout: Layout) -> Array:
    """`[samples]` at any rate to 24 kHz, padded as the encoder pads its last frame."""
    count = resampled_length(len(samples), rate, SAMPLE_RATE, layout.frame_size)
    if rate != SAMPLE_RATE:
        samples = soxr.resample(np.ascontiguousarray(to_numpy(samples)), rate, SAMPLE_RATE)[:count]
    return resized(samples[None], layout.frames(count) * layout.frame_size)[0]


def in_batches(code: Callable[[Array], Array], clips: Sequence[Array]) -> list[Array]:
    """What `code` gives for each of `clips`, which lie on one device."""
    alike = defaultdict(list)
    results: dict[int, Array] = {}
    for index, clip in enumerate(clips):
        alike[tuple(clip.shape)].append(index)
    for indices in alike.values():
        for start in range(0, len(indices), _MOST_CLIPS):
            some = indices[start : start + _MOST_CLIPS]
            results.update(zip(some, code(concatenate([clips[index][None] for index in some])), strict=True))
    return [results[index] for index in range(len(clips))]
