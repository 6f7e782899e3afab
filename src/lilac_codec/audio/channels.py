"""Mixing channels to mono: their mean, unless that would lose loudness or cancel the sound."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from lilac_codec.audio.blocks import regroup

SILENT_POWER = 0.01  # 20 dB under the loudest channel
OPPOSED_CORRELATION = -0.5  # below this, the mean of two equally loud channels loses more than 6 dB
_LIVE_STEP_SECONDS = 0.2
_LIVE_WAIT_SECONDS = 5


class Balance:
    """Gathers how loud the channels are and how they agree, and from that the weight of each in the mix."""

    def __init__(self, channels: int) -> None:
        self._count = 0
        self._sums = np.zeros(channels)
        self._products = np.zeros((channels, channels))

    def add(self, block: np.ndarray) -> None:
        samples = block.astype(np.float64)
        self._count += len(samples)
        self._sums += samples.sum(0)
        self._products += samples.T @ samples

    def weights(self) -> np.ndarray:
        """A silent channel is still added in, since it may hold a word; it just does not count towards the divisor."""
        covariance = self._products - np.outer(self._sums, self._sums) / max(self._count, 1)
        power = covariance.diagonal().clip(0)
        sounding = power >= SILENT_POWER * power.max()
        first = sounding.argmax()
        opposed = covariance[first] < OPPOSED_CORRELATION * np.sqrt(power[first] * power)
        return np.where(opposed & (power > 0), -1.0, 1.0) / sounding.sum()


def mix(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`[samples, channels]` to float32 `[samples]`."""
    return (block @ weights).astype(np.float32)


def pick(block: np.ndarray, channel: int) -> np.ndarray:
    """In a joined file, a mono part is on every channel, and a channel that a part lacks is silent."""
    if channel >= block.shape[1] > 1:
        return np.zeros(len(block), np.float32)
    return np.ascontiguousarray(block[:, min(channel, block.shape[1] - 1)])


class LiveMix:
    """Mixes by what has been heard so far, in fixed steps, so that the result does not depend on how the blocks came.

    Most recordings end up with the plain mean. While the weights are others it waits, once and for a few seconds,
    since a second speaker may be about to begin.
    """

    def __init__(self, channels: int, rate: int) -> None:
        self.changed = False  # some sound had other weights than those of the whole
        self._balance, self._step = Balance(channels), max(round(_LIVE_STEP_SECONDS * rate), 1)
        self._previous: np.ndarray | None = None

    def mix(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        held, patience = [], round(_LIVE_WAIT_SECONDS / _LIVE_STEP_SECONDS)
        for step in regroup(blocks, self._step):
            self._balance.add(step)
            held.append(step)
            if patience and (self._balance.weights() != 1 / step.shape[1]).any():
                patience -= 1
                continue
            yield self._mix(np.concatenate(held))
            held = []
        if held:
            yield self._mix(np.concatenate(held))

    def _mix(self, block: np.ndarray) -> np.ndarray:
        weights = self._balance.weights()
        mixed = mix(block, weights)
        if self._previous is not None and not np.array_equal(self._previous, weights):
            self.changed, first = True, block[: self._step]
            mixed[: len(first)] += mix(first, self._previous - weights) * np.linspace(1, 0, len(first))  # no click
        if self._previous is not None or block.any():
            self._previous = weights
        return mixed
