"""Finding the frame grid of decoded audio near one position.

On its grid, decoding left every learned value within a quarter step of a bin's centre. In a recording, and far off the
grid, values lie evenly between the centres. In between is a plateau, some 200 samples wide, where they only tend to the
centres; the grid is a needle in its middle, about one sample wide. So the search scans for the plateau, estimates its
middle, and looks for the needle from there outwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lilac_codec.editing.buffer import SampleBuffer

# Frames. After two, the analysis is mostly within 0.03 steps of what it gives with all the past. An uncertain pitch
# takes longer, which matters where single frames decide.
_WARM_UP, FULL_WARM_UP = 2, 4
CONFIRM_FRAMES = 10
_SCAN_STEP, _PLATEAU = 128, np.arange(-96, 97, 48)  # samples
_SCAN_SIGMAS, _PLATEAU_SIGMAS = 2.0, 4.0  # they only save time: `confirm` decides
_SHIFTS = np.split(np.array(sorted(range(-84, 84), key=abs)), 7)
# The shifts to try, and on how many frames. Two frames mostly show the needle; if none does, look again and longer.
_NEEDLE_TRIES = [(shifts, 2) for shifts in _SHIFTS] + [(shifts, 7) for shifts in _SHIFTS[:3]]
_CLEAN = 0.001  # a misfit that only the very grid has
# Nats. By chance, one try in e^30 would reach this; three clean frames do.
_EVIDENCE = 30


class Grid(NamedTuple):
    edge: float  # the sample at which one frame of decoded audio starts
    misfit: float  # that of its usual frame: 0 unless the audio has been through something lossy

    @property
    def tolerance(self) -> float:
        """The misfit beyond which a frame is taken to be off this grid. The plateau has 0.2, and a recording 0.39."""
        return min(0.04 + 2 * self.misfit, 0.25)


def _outside(positions: np.ndarray) -> np.ndarray:
    """For each value, from 0 within a quarter step of a centre to 1 well beyond it."""
    return ((np.abs(positions - positions.round()) - 0.255) / 0.1).clip(0, 1)


def misfits(positions: np.ndarray) -> np.ndarray:
    """`[..., frames, values]` to each frame's share of values that decoding cannot have left."""
    return np.nansum(_outside(positions), -1) / np.isfinite(positions).sum(-1).clip(1) + np.isnan(positions).all(-1)


def _sigmas(positions: np.ndarray) -> np.ndarray:
    """`[..., frames, values]` to how much the values tend to the centres, in standard deviations of chance."""
    counts = np.isfinite(positions).sum((-2, -1)).clip(1)
    return np.nansum(np.cos(2 * np.pi * positions), (-2, -1)) / np.sqrt(counts / 2)


def _interpolated(positions: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`[known, frames, values]` to `[wanted, frames, values]`, along the parabolas that fit best."""
    return np.tensordot(np.vander(wanted, 3) @ np.linalg.pinv(np.vander(known, 3)), positions, 1)


class GridSearch:
    """`analyse` takes `[batch, frames × frame + lookahead]` samples to `[batch, frames, values]`, in FSQ steps."""

    def __init__(
        self, samples: SampleBuffer, analyse: Callable[[np.ndarray], np.ndarray], frame: int, lookahead: int
    ) -> None:
        self.samples, self.frame = samples, frame
        self._analyse, self._lookahead = analyse, lookahead

    def positions(self, edges: Sequence[float] | np.ndarray, frames: int, warm_up: int = _WARM_UP) -> np.ndarray:
        """`[edges, frames, values]` for the frames from each edge on. NaN is no evidence, as beyond the end."""
        warm_up = min(warm_up, int(min(edges) // self.frame))  # a clip's first frames were decoded with no past
        count = (warm_up + frames) * self.frame + self._lookahead
        audio = np.stack([self.samples.read(edge - warm_up * self.frame, count) for edge in edges])
        ends = np.add.outer(edges, self.frame * np.arange(1, frames + 1))
        whole = ends <= self.samples.clamp(ends.max()) + 1
        return np.where(whole[..., None], self._analyse(audio)[:, warm_up:], np.nan)

    def find(self, start: float) -> Grid | None:
        """The grid of the second or so of audio from `start`, if that was decoded."""
        edges = math.ceil(start) + self.frame + np.arange(0, self.frame, _SCAN_STEP)
        scan, shifts = _sigmas(self.positions(edges, 3, warm_up=1)), np.arange(_PLATEAU[0], _PLATEAU[-1] + 1, 2)
        best = np.argsort(-scan)[:2]  # on three frames, chance can beat the plateau
        for edge in edges[best[scan[best] >= _SCAN_SIGMAS]]:
            sigmas = _sigmas(_interpolated(self.positions(edge + _PLATEAU, 9, warm_up=1), _PLATEAU, shifts))
            if sigmas.max() >= _PLATEAU_SIGMAS:
                return self.confirm(self._needle(edge + shifts[sigmas.argmax()] + self.frame))
        return None

    def confirm(self, edge: float) -> Grid | None:
        """The grid through `edge`, if a run of the next frames lies on it beyond any chance."""
        positions = self.positions([edge], CONFIRM_FRAMES)[0]
        # A log likelihood ratio: where values lie evenly, its exponential averages 1.
        evidence = np.nansum(0.54 - 3.5 * _outside(positions), -1)
        # Silence and tones repeat their values, and a repeat is no further evidence.
        alike = (np.abs(positions[:, None] - positions) > 0.3).sum(-1) < np.isfinite(positions).sum(-1) / 2
        totals = np.cumsum([0, *np.where(np.tril(alike, -1).any(1), evidence.clip(max=0), evidence)])
        runs = np.triu(totals - totals[:, None])
        first, stop = np.unravel_index(runs.argmax(), runs.shape)
        if runs.max() < _EVIDENCE:
            return None
        return Grid(float(edge + first * self.frame), float(np.median(misfits(positions[first:stop]))))

    def _needle(self, middle: int) -> float:
        """A cut at another sample rate falls between two samples, and half a sample would change one frame in five."""
        best = (math.inf, float(middle))
        for shifts, frames in _NEEDLE_TRIES:
            rough = misfits(self.positions(middle + shifts, frames)).mean(-1)
            candidates = middle + shifts[rough.argsort()[:3]]
            if rough.min() < 10 * _CLEAN and np.sort(misfits(self.positions(candidates[:1], 8))[0])[-2] < _CLEAN:
                best = (0.0, float(candidates[0]))  # clean, yet perhaps a fifth of a sample from the grid
                break
            found = self._between_samples(candidates, 1 / 3, 5)
            # The needle has side lobes, so the best counts only once the next shifts outwards have not beaten it.
            if best[0] < min(found[0], np.median(rough) / 6):
                break
            best = min(best, found)
        for spacing in (1 / 3, 1 / 8):  # so few frames may have erred by more than the finer pass reaches
            best = self._between_samples(np.array([best[1]]), spacing, 14)
        return best[1]

    def _between_samples(self, edges: np.ndarray, spacing: float, frames: int) -> tuple[float, float]:
        """The least misfit near any of `edges`, and where it is, to 1/64 of a sample."""
        known, reach = spacing * np.arange(-1, 2), round(96 * spacing)
        shifts = np.arange(-reach, reach + 1) / 64
        positions = self.positions(np.add.outer(known, edges).ravel(), frames)
        each = misfits(_interpolated(positions.reshape(3, len(edges), frames, -1), known, shifts))
        scores = each.clip(max=0.25).mean(-1)  # frames beyond the next cut have no say
        best = scores.min(0).argmin()
        # The least misfit is a flat stretch, with the grid in its middle. A whole position needs no filter.
        place = edges[best] + shifts[scores[:, best] < scores.min() + _CLEAN].mean()
        return float(scores.min()), float(round(place) if abs(place - round(place)) < 0.15 else round(64 * place) / 64)
