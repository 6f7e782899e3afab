"""Fits the predictor that entropy codes `.lilac` files, and rounds it to the tables of `bitstream.predictor`.

It writes them into the package, for the bundled model. Files depend on released tables, so this is for a new analysis.

usage: python -m lilac_codec.training.entropy {base,extra} FOLDER_OF_SHARDS
"""

from __future__ import annotations

import base64
import json
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn
from torch.nn import functional

from lilac_codec.arrays import to_numpy
from lilac_codec.bitstream.predictor import CHUNK_FRAMES, DECAY, LEVELS, PAST, TOP, WEIGHT_UNIT
from lilac_codec.bitstream.stages import TABLES, stages_for
from lilac_codec.codec import Codec, load
from lilac_codec.layout import SAMPLE_RATE, Layout
from lilac_codec.training.compact.soap import Soap
from lilac_codec.training.shards import read_index, read_samples

_UNIT = 32  # the integer that stands for an activation of 1
_LOGIT_UNIT = -1 / math.log(DECAY / 256)  # and for a logit of 1
_BATCH, _LEARNING_RATE = 24, 6e-3  # chunks


@dataclass(frozen=True)
class Shape:
    bitrate: int  # of the codec whose tokens it is fitted to
    first: int  # the first token of a frame that it predicts
    counts: tuple[int, ...]  # of tokens in a frame
    group: int  # tokens that are predicted at once
    summary: int  # the widths of its layers
    context: int
    hidden: int
    hours: float  # of speech
    steps: int


SHAPES = {
    "base": Shape(750, 0, (20,), 1, 80, 192, 160, 30, 9000),
    "extra": Shape(3000, 20, (28, 40, 80, 80), 4, 40, 96, 80, 6, 3500),
}


def recordings(shards: Sequence[Path], hours: float) -> Iterator[np.ndarray]:
    """Clips in runs of a few, some of them louder or quieter, in a noisy room, or with a pause after them."""
    random = np.random.default_rng(0)
    clips = [(shard, clip) for shard in shards for clip in read_index(shard)]
    left = hours * 3600 * SAMPLE_RATE
    for start in cycle(random.permutation(range(0, len(clips), 3))):
        audio = np.concatenate([read_samples(at, clip.offset, clip.samples) for at, clip in clips[start : start + 3]])
        audio = np.roll(audio, random.integers(Layout().frame_size))  # on another grid, a clip gives new tokens
        if random.random() < 0.4:
            audio *= 10 ** (random.uniform(-24, 9) / 20)
        if random.random() < 0.3:
            audio = np.pad(audio, (0, int(random.uniform(0, 12) * SAMPLE_RATE)))
            if random.random() < 0.6:
                noise = lfilter([1], [1, -(1 - 10 ** random.uniform(-2.5, 0))], random.standard_normal(len(audio)))
                audio += noise / noise.std() * 10 ** (random.uniform(-90, -35) / 20)
        yield audio.clip(-1, 1)
        if (left := left - len(audio)) < 0:
            return


def tokens_of(codec: Codec, shards: Sequence[Path], hours: float) -> np.ndarray:
    """`[frames, tokens]`."""
    clips = (to_numpy(codec.encode(audio, SAMPLE_RATE)).T.astype(np.uint8) for audio in recordings(shards, hours))
    return np.concatenate(list(clips))


class _ByLevel(nn.Module):
    """A table `[tokens, 16, width]`. It learns faster as smooth functions of the token and of its digits."""

    def __init__(self, tokens: int, width: int, spread: float) -> None:
        super().__init__()
        level = torch.arange(LEVELS)
        lines = torch.stack([level / 7.5, level // 4 / 1.5, level % 4 / 1.5], 1) - 1
        bits = level[:, None] // torch.tensor([8, 4, 2, 1]) % 2 - 0.5
        self.basis = torch.cat([lines, lines.square() - lines.square().mean(0), bits, 0.5 * torch.eye(LEVELS)], 1)
        self.weight = nn.Parameter(spread * torch.randn(tokens * self.basis.shape[1], width))

    def forward(self) -> Tensor:
        return self.basis @ self.weight.unflatten(0, (-1, self.basis.shape[1]))


class Network(nn.Module):
    """`bitstream.predictor.Stage` in floating point."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape, tokens = shape, max(shape.counts)
        self.summary = _ByLevel(tokens, shape.summary, 0.6 / tokens**0.5)
        self.known = _ByLevel(tokens, shape.hidden, 0.3 / tokens**0.5)
        self.heads = _ByLevel(tokens - shape.first, shape.hidden, 0.01)
        self.context = nn.Linear((PAST + 1) * shape.summary, shape.context, bias=False)
        self.hidden = nn.Linear(shape.context, shape.hidden)
        self.summary_bias = nn.Parameter(torch.full([shape.summary], 0.5))
        self.context_bias = nn.Parameter(torch.zeros(CHUNK_FRAMES, shape.context))
        self.heads_bias = nn.Parameter(torch.zeros(tokens - shape.first, LEVELS))

    def tables(self) -> dict[str, tuple[Tensor, float]]:
        """Each table, within what 8 bits hold, and the integer that stands for 1 in it."""
        tables = {
            "summary": (self.summary(), _UNIT),
            "summary_bias": (self.summary_bias, _UNIT),
            "context": (0.5 * self.context.weight, WEIGHT_UNIT),
            "context_bias": (self.context_bias, _UNIT),
            "hidden": (0.5 * self.hidden.weight, WEIGHT_UNIT),
            "hidden_bias": (self.hidden.bias, _UNIT),
            "known": (self.known(), _UNIT),
            "heads": (0.3 * self.heads(), WEIGHT_UNIT * _LOGIT_UNIT / _UNIT),
            "heads_bias": (self.heads_bias, _LOGIT_UNIT),
        }
        return {name: (functional.hardtanh(x, -127 / unit, 127 / unit), unit) for name, (x, unit) in tables.items()}

    def forward(self, chunks: Tensor) -> Tensor:
        """`[chunks, 32, tokens]` to the mean bits of each token that it predicts."""

        def active(x: Tensor) -> Tensor:
            return functional.hardtanh(x, 0, TOP / _UNIT)

        table = {name: x for name, (x, _) in self.tables().items()}
        first, group, count = self.shape.first, self.shape.group, chunks.shape[2]
        hot = torch.eye(LEVELS)[chunks]
        summaries = active(hot.flatten(2) @ table["summary"][:count].flatten(0, 1) + table["summary_bias"])
        past = [functional.pad(summaries, (0, 0, back, -back)) for back in range(1, PAST + 1)]
        mean = past[0].cumsum(1) / torch.arange(CHUNK_FRAMES).clamp(min=1)[:, None]
        context = active(functional.linear(torch.cat([*past, mean], 2), table["context"]) + table["context_bias"])
        state = functional.linear(context, table["hidden"], table["hidden_bias"]).flatten(0, 1)
        hot = hot.flatten(0, 1)
        state = state + hot[:, :first].flatten(1) @ table["known"][:first].flatten(0, 1)
        hot = hot[:, first:].reshape(len(hot), -1, group * LEVELS).transpose(0, 1)
        known = table["known"][first:count].reshape(len(hot), group * LEVELS, -1)
        heads = table["heads"][: count - first].reshape(known.shape)
        logits = []
        for given, rows, head in zip(hot, known, heads, strict=True):
            logits.append(head @ active(state).T)
            state = torch.addmm(state, given, rows)
        biased = torch.stack(logits).view(count - first, LEVELS, -1) + table["heads_bias"][: count - first, :, None]
        targets = chunks.flatten(0, 1).T[first:]
        return functional.cross_entropy(biased, targets, reduction="none").mean(1) / math.log(2)


def fit(tokens: np.ndarray, shape: Shape) -> Network:
    torch.manual_seed(0)
    network, frames = Network(shape), torch.from_numpy(tokens)
    matrices = [weight for name, weight in network.named_parameters() if name.endswith("weight")]
    biases = [weight for name, weight in network.named_parameters() if name.endswith("bias")]
    optimisers = Soap(matrices, 0, (0.95, 0.99), 0.02, longest_side=512), torch.optim.Adam(biases, 0, fused=True)
    for step in range(shape.steps):
        chunks = frames[torch.randint(len(frames) - CHUNK_FRAMES, (_BATCH, 1)) + torch.arange(CHUNK_FRAMES)]
        network.zero_grad()
        network(chunks[..., : shape.counts[step % len(shape.counts)]].long()).sum().backward()
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min((step + 1) / 50, 1 - step / shape.steps)
            optimiser.step()
    return network


def rounded(network: Network) -> dict[str, Any]:
    """What `bitstream.predictor.Stage` takes."""
    tables = {
        name: base64.b64encode((x.detach() * unit).round().char().numpy().tobytes()).decode()
        for name, (x, unit) in network.tables().items()
    }
    return {"first": network.shape.first, "group": network.shape.group, "tables": tables}


def main(stage: str, folder: str) -> None:
    shape, shards = SHAPES[stage], sorted(Path(folder).glob("*.bin"))
    codec = load(runtime="onnx", bitrate=shape.bitrate)
    if fitted := stages_for(codec.analysis_id, codec.layout):
        sys.exit(f"{fitted[-1]}.json already serves this analysis; delete it first, and only if no release has it")
    if not shards:
        sys.exit(f"{folder}: holds no shards; name a folder of training shards")
    after = stages_for(codec.of(shape.first).analysis_id, codec.of(shape.first).layout) if shape.first else ()
    if shape.first and not after:
        sys.exit("the first tokens of a frame have no tables; fit `base` first")
    serves = {"analysis": codec.analysis_id.hex(), "counts": sorted(set(shape.counts)), "after": after}
    stored = serves | rounded(fit(tokens_of(codec, shards, shape.hours), shape))
    (TABLES / f"{stage}.json").write_bytes(json.dumps(stored, indent=1).encode() + b"\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
