"""A small network that estimates a frame's values from its neighbours. `lilac_codec.training.concealment` fits it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

PAST = 48  # frames. All but the nearest count only in an average, which tells the voice.
FUTURE = 1  # the shortest lookahead of any fill, so that a stream has its estimate before it must play the frame
NEIGHBOURS = np.array([-3, -2, -1, 1, 2])  # the network has a place for each; those beyond FUTURE count as missing
LEVEL, PITCH, VOICED = 0, 1, 2  # the first of the compact model's values
_AT_ONCE = 1024


def weights_path(analysis_id: bytes) -> Path:
    return Path(__file__).with_name(f"{analysis_id.hex()}.safetensors")


def context(values: np.ndarray, arrived: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is known around the frames `at`, from standardised `[frames, values]`.

    Returns the neighbours, `[at, 5, values + 1]`, each with a 1 after it, or all 0 if it is missing; and the recent
    average, `[at, values]`, of the frames that are loud enough to be speech.
    """

    def around(offsets: np.ndarray) -> np.ndarray:
        frames = at[:, None] + offsets
        inside = frames.clip(0, len(values) - 1)
        known = (arrived[inside] & (frames == inside) & (offsets <= FUTURE))[..., None]
        return np.concatenate([values[inside] * known, known], -1)

    past = around(np.arange(-PAST, 0))
    weights = np.repeat((past[..., LEVEL, None] + 1).clip(0, 1) * past[..., -1:], values.shape[1], -1)
    weights[..., PITCH] = 8 * (past[..., VOICED] > 0)  # a single voiced frame tells much of the pitch
    return around(NEIGHBOURS), 2 * (weights * past[..., :-1]).sum(1) / (weights.sum(1) + 4)


@dataclass(frozen=True)
class Predictor:
    weights: dict[str, np.ndarray]  # float64, so that how frames are batched cannot tip a rounding

    @classmethod
    def bundled(cls, analysis_id: bytes) -> Predictor | None:
        path = weights_path(analysis_id)
        return cls({name: array.astype(float) for name, array in load_file(path).items()}) if path.exists() else None

    def __call__(self, values: np.ndarray, arrived: np.ndarray, at: np.ndarray) -> np.ndarray:
        """`[frames, values]` and which frames arrived, to estimates for the frames `at`."""
        mean, scale = self.weights["mean"], self.weights["scale"]
        standard, parts = (values - mean) / scale, np.split(at, range(_AT_ONCE, len(at), _AT_ONCE))
        return mean + scale * np.concatenate([self._network(*context(standard, arrived, part)) for part in parts])

    def _network(self, neighbours: np.ndarray, average: np.ndarray) -> np.ndarray:
        def layer(name: str, x: np.ndarray) -> np.ndarray:
            return x @ self.weights[f"{name}.weight"].T + self.weights[f"{name}.bias"]

        inputs = np.concatenate([neighbours.reshape(len(average), -1), average], 1)
        hidden = layer("stem", inputs).clip(0)
        return layer("head", hidden + layer("block", hidden).clip(0)) + layer("direct", inputs)
