"""The re-encoding loop.

Cycle n decodes the latest tokens, and encodes that audio again. So its audio has been through the codec n times,
and its tokens are the nth re-encoding.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from lilac_codec.evaluation.channels import Channel
from lilac_codec.evaluation.codecs.base import Baseline
from lilac_codec.evaluation.signals import fit, resample, through_16_bits


@dataclass
class Result:
    audio: dict[int, np.ndarray] = field(default_factory=dict)  # by cycle: at the codec's rate, aligned, 16 bits
    coding: dict[str, Any] = field(default_factory=dict)  # JSON values


def reencode(
    codec: Baseline,
    audio: np.ndarray,
    rate: int,
    channel: Channel,
    kept: Collection[int],
    *,
    drift: bool,
    cpu: bool,
    each_cycle: Callable[[], None] = lambda: None,
) -> Result:
    """Run every cycle up to the last of `kept`, and keep the audio of those. Without `drift`, only decode once."""
    clock = _processor_time if cpu and os.name == "posix" else time.perf_counter
    source = resample(audio, rate, codec.sample_rate)
    started = clock()
    encoded = codec.encode(source)
    first = previous = codec.streams(encoded)  # timed too, since it waits for an accelerator
    encoded_at = clock()
    decoded = codec.decode(encoded)
    decoded_at = clock()
    seconds, bits = len(audio) / rate, codec.bits(encoded)
    result = Result()
    result.coding = {
        "bits": bits if bits is not None or codec.nominal_bitrate is None else codec.nominal_bitrate * seconds,
        "histograms": _histograms(first),
        "encode_seconds": encoded_at - started,
        "decode_seconds": decoded_at - encoded_at,
        "same_as_first": [],
        "same_as_previous": [],
    }
    # Whole frames go round: cutting to the original's length would itself change tokens.
    length = max(len(source), len(decoded))
    for cycle in range(1, max(kept) + 1):
        each_cycle()
        shifted = channel.delay * (cycle - 1)
        decoded = fit(decoded if cycle == 1 else codec.decode(encoded), length + shifted)
        if cycle in kept:
            result.audio[cycle] = through_16_bits(decoded[shifted : shifted + len(source)])
        if drift:
            encoded = codec.encode(channel(decoded, codec.sample_rate))
            if streams := codec.streams(encoded):
                result.coding["same_as_first"].append(_agreement(first, streams))
                result.coding["same_as_previous"].append(_agreement(previous, streams))
            previous = streams
    return result


def round_trips(codec: Baseline, source: np.ndarray, channel: Channel) -> Iterator[Any]:
    """The first encoding of audio at the codec's rate, and then that of each cycle, up to a fixed point.

    Equal tokens would not show one, since a decoder may be random or take more than tokens. Equal audio does.
    """
    encoded, previous, length = codec.encode(source), None, 0
    for cycle in count():
        yield encoded
        decoded = codec.decode(encoded)
        length = length + channel.delay if cycle else max(len(source), len(decoded))
        decoded = fit(decoded, length)
        if previous is not None and np.array_equal(decoded, previous):
            return
        encoded, previous = codec.encode(channel(decoded, codec.sample_rate)), decoded


def _processor_time() -> float:
    """Unlike the wall clock, this does not count what else the machine is doing. Codec 2 runs in child processes."""
    import resource

    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _agreement(earlier: list[np.ma.MaskedArray], later: list[np.ma.MaskedArray]) -> float:
    """The share of the earlier tokens that stand unchanged in the same place."""
    same = 0
    for old, new in zip(earlier, later, strict=False):
        steps = min(len(old), len(new))
        same += int(np.ma.filled(old[:steps] == new[:steps], False).sum())
    return same / sum(int(stream.count()) for stream in earlier)


def _histograms(streams: list[np.ma.MaskedArray]) -> list[list[list[int]]] | None:
    """For each codebook, the tokens that occur and their counts. Continuous values have none."""
    if any(stream.dtype.kind == "f" and (stream.compressed() % 1).any() for stream in streams):
        return None
    return [[part.tolist() for part in np.unique(stream.compressed(), return_counts=True)] for stream in streams]
