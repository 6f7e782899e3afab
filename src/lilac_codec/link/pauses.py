"""Tells pauses from speech by the level token, for the sender's DTX and the receiver's changes of delay."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from lilac_codec.models.base import Meaning

_SILENCE_DB = -75.0
_MARGIN_DB = 8.0  # above the background: one step of the level token, between two of which steady noise may waver
_LOUDEST_DB = -38.0  # a steady sound above this is a held note or a tone, rather than background
_MEMORY = 47  # frames: five seconds
# The quietest of those may be speech that never paused. It is background if it lies far below the loudest, or if it
# lasts longer than speech keeps one level, which was up to 12 frames in a soft voice.
_DEPTH_DB, _STEADY = 24.0, 20


class Pauses:
    """Follows one stream's background level, by minimum statistics (Martin, 2001)."""

    def __init__(self, meaning: Meaning | None) -> None:
        self._meaning = meaning
        self._levels: deque[float] = deque(maxlen=_MEMORY)
        self._background = _SILENCE_DB  # the last steady level, or any lower one since
        self._threshold = _SILENCE_DB + _MARGIN_DB
        self.length = 0  # of the pause so far, in frames

    def loudness(self, frame: np.ndarray) -> float:
        """How many dB a frame, `[coordinates]`, is too loud for a pause. It is in one at 0 or less."""
        return self._level(frame) - self._threshold

    def hear(self, frame: np.ndarray) -> None:
        level = self._level(frame)
        self.length = self.length + 1 if level <= self._threshold else 0
        self._levels.append(level)
        recent = list(self._levels)[-_STEADY:]
        steady = len(recent) == _STEADY and max(recent) <= min(recent) + _MARGIN_DB
        self._background = min(recent) if steady else min(self._background, level)
        far_below = min(min(self._levels) + _MARGIN_DB, max(self._levels) - _DEPTH_DB)
        self._threshold = min(max(self._background + _MARGIN_DB, far_below), _LOUDEST_DB)

    def _level(self, frame: np.ndarray) -> float:
        """In dBFS. Where tokens do not tell it, every frame counts as loud."""
        return max(self._meaning.decibels(frame[:, None])[0], _SILENCE_DB) if self._meaning else 0.0
