"""Fits the predictor of lost frames to a compact model's analysis, and saves it in the package.

usage: python -m lilac_codec.training.concealment FOLDER_OF_SPEECH [MODEL]
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from lilac_codec.audio.recording import find_audio, read_audio
from lilac_codec.codec import Codec, load
from lilac_codec.concealment.predictor import LEVEL, PITCH, VOICED, context, weights_path
from lilac_codec.errors import TrainingError

_MOST_CLIPS, _WIDTH, _STEPS, _BATCH, _LEARNING_RATE = 10000, 320, 9000, 512, 4e-3
_FINE = slice(3, 10)  # the learned values that have 16 levels, and that move the spectrum most


class Network(nn.Module):
    """The network of `Predictor`."""

    def __init__(self, inputs: int, values: int) -> None:
        super().__init__()
        self.stem, self.block = nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.head, self.direct = nn.Linear(_WIDTH, values), nn.Linear(inputs, values)

    def forward(self, neighbours: Tensor, average: Tensor) -> Tensor:
        inputs = torch.cat([neighbours.flatten(1), average], 1)
        hidden = self.stem(inputs).relu()
        return self.head(hidden + self.block(hidden).relu()) + self.direct(inputs)


def loss(prediction: Tensor, target: Tensor) -> Tensor:
    """Loud frames count most. Level and pitch get an absolute error, since they leap where speech starts and stops."""
    error = prediction - target
    spectrum = error[:, _FINE.start :].square().sum(1) + 3 * error[:, _FINE].square().sum(1)
    prosody = 8 * error[:, LEVEL].abs() + 16 * error[:, PITCH].abs() * (target[:, VOICED] > 0) + error[:, VOICED] ** 2
    return (spectrum * (target[:, LEVEL] + 1.3).clamp(0.1, 2) + prosody).mean()


def fit(clips: list[np.ndarray], steps: int = _STEPS) -> dict[str, Tensor]:
    """From each clip's `[frames, values]` to the weights of a `Predictor`."""
    torch.manual_seed(0)
    joined = np.concatenate(clips)
    mean, scale = joined.mean(0).astype(np.float16), joined.std(0).clip(0.1).astype(np.float16)
    contexts = [context((clip - mean) / scale, np.ones(len(clip), bool), np.arange(len(clip))) for clip in clips]
    neighbours, averages = (torch.tensor(np.concatenate(parts)).float() for parts in zip(*contexts, strict=True))
    targets = torch.tensor((joined - mean) / scale).float()
    network = Network(neighbours[0].numel() + len(mean), len(mean))
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, total_steps=steps, pct_start=0.1)
    for _ in range(steps):
        frames = torch.randint(len(targets), (_BATCH,))
        loss_rate = 0.8 * torch.rand(_BATCH, 1, 1) ** 4  # mostly low, as on a usable link
        arrived = torch.rand(_BATCH, neighbours.shape[1], 1) >= loss_rate
        optimiser.zero_grad()
        loss(network(neighbours[frames] * arrived, averages[frames]), targets[frames]).backward()
        optimiser.step()
        schedule.step()
    weights = {name: tensor.half() for name, tensor in network.state_dict().items()}
    return weights | {"mean": torch.from_numpy(mean), "scale": torch.from_numpy(scale)}


def main(folder: str, model: str = "compact") -> None:
    codec: Codec = load(model)
    meaning, paths = codec.runtime.meaning, find_audio(Path(folder))
    if not (meaning and paths):
        raise TrainingError(f"a predictor needs a compact model and recordings, not {codec.name} and {len(paths)}")
    spread = paths[:: -(-len(paths) // _MOST_CLIPS)]
    clips = [meaning.values(codec.encode(*read_audio(path)).numpy()) for path in spread]
    save_file(fit(clips), weights_path(codec.analysis_id))


if __name__ == "__main__":
    main(*sys.argv[1:])
