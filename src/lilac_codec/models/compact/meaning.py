"""What the compact model's tokens say, in NumPy: `analysis/level.py`, `pitch_code.py` and `fsq.py` read backwards."""

import numpy as np

from lilac_codec.models.compact.analysis.constants import LAYOUT, PAIRS, STEP

_LEVELS_DB = 100 * np.log10(0.2925 * (STEP * np.arange(LAYOUT.levels) - 1) + 0.4625)
_PITCH_CENTS, _PITCHES = 33, 128  # 8 to a coarse bin
_NO_PITCH = (7, 8)  # where both tokens rest in a frame that has no voice
_FINE = slice(3, LAYOUT.coordinates - PAIRS)
_TOPS = np.array([LAYOUT.levels - 1] * (_FINE.stop - _FINE.start) + [3] * 2 * PAIRS)  # of the learned values' bins
_STEPS = np.where(_TOPS == 3, 3 * STEP, STEP)


class CompactMeaning:
    """See `Meaning`. The values are the level token, the pitch in steps, 1 if it is voiced, and the 27 learned bins."""

    def values(self, tokens: np.ndarray) -> np.ndarray:
        digits = np.stack(np.divmod(tokens[_FINE.stop : LAYOUT.coordinates].T, 4), -1).reshape(-1, 2 * PAIRS)
        return np.column_stack([tokens[0], _pitch(tokens), _voiced(tokens), tokens[_FINE].T, digits])

    def tokens(self, values: np.ndarray) -> np.ndarray:
        level = values[:, 0].round().clip(0, LAYOUT.levels - 1)
        pitch = np.where(values[:, 2] > 0.5, _pitch_tokens(values[:, 1]), np.array(_NO_PITCH)[:, None])
        fine, digits = np.split(values[:, 3:].round().clip(0, _TOPS).T, [-2 * PAIRS])
        return np.vstack([level, pitch, fine, 4 * digits[0::2] + digits[1::2]]).astype(np.int64)

    def decibels(self, tokens: np.ndarray) -> np.ndarray:
        return np.where(tokens[0] > 0, _LEVELS_DB[tokens[0]], -np.inf)

    def with_gain(self, tokens: np.ndarray, decibels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sounding, wanted = tokens[0] > 0, _LEVELS_DB[tokens[0]] + decibels
        level = np.searchsorted((_LEVELS_DB[1:] + _LEVELS_DB[:-1]) / 2, wanted)
        lowest, highest = 1.5 * _LEVELS_DB[[0, -1]] - 0.5 * _LEVELS_DB[[1, -2]]
        return np.vstack([level * sounding, tokens[1:]]), sounding & ((wanted < lowest) | (wanted > highest))

    def with_pitch(self, tokens: np.ndarray, cents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = (cents / _PITCH_CENTS).round()
        moved, wanted = _voiced(tokens) & (steps != 0), _pitch(tokens) + steps
        pitch = np.where(moved, _pitch_tokens(wanted), tokens[1:3])
        return np.vstack([tokens[:1], pitch, tokens[3:]]), moved & ((wanted < 0) | (wanted >= _PITCHES))

    def positions(self, unrounded: np.ndarray) -> np.ndarray:
        steps = unrounded[..., 3:] / _STEPS + _TOPS / 2
        return np.where((steps > 0) & (steps < _TOPS), steps, np.nan)


def _voiced(tokens: np.ndarray) -> np.ndarray:
    return (tokens[1] != _NO_PITCH[0]) | (tokens[2] != _NO_PITCH[1])


def _pitch(tokens: np.ndarray) -> np.ndarray:
    """From 0 to 127. Where the two tokens disagree, the coarse one holds."""
    coarse, fine = tokens[1:3]
    run = coarse // 2
    return (16 * run + np.where(run % 2, 15 - fine, fine)).clip(8 * coarse, 8 * coarse + 7)


def _pitch_tokens(pitch: np.ndarray) -> np.ndarray:
    steps = pitch.round().clip(0, _PITCHES - 1).astype(np.int64)
    run, place = np.divmod(steps, 16)
    return np.stack([steps // 8, np.where(run % 2, 15 - place, place)])
