"""A language model of speech tokens that is small enough to train on a CPU.

An LSTM reads the earlier frames. Within a frame, each codebook is predicted from its state and from the codebooks
before it, as in NADE (Larochelle and Murray, 2011). So the model is a true distribution, and its loss is a code length.

A clip is a flat sequence of ids as `Vocabulary.flatten` gives them: frame after frame, each codebook with its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from lilac_codec.errors import TokenError

_WIDTH, _HEAD_WIDTH, _COSINES, _DROPOUT = 160, 80, 4, 0.1
_BATCH, _CROP = 16, 40  # crops, and frames in each
_LEARNING_RATE, _WEIGHT_DECAY, _WARM_UP = 5e-3, 0.1, 30
_CHECK_EVERY, _CHECKED_SHARE, _MOST_CHECKED = 200, 20, 4000  # steps; one frame in so many; frames
_PIECE = 1024  # frames scored at once, which bounds the memory

State = tuple[Tensor, Tensor]


class _Table(nn.Module):
    """A vector for each id. A part varies smoothly with the code, as a scalar quantiser's neighbours are alike."""

    cosines: Tensor

    def __init__(self, sizes: Sequence[int], width: int, scale: float) -> None:
        super().__init__()
        self.sizes = list(sizes)
        places = torch.cat([(torch.arange(size) + 0.5) / size for size in sizes])
        self.register_buffer("cosines", (math.pi * places[:, None] * torch.arange(1, _COSINES + 1)).cos(), False)
        self.smooth = nn.Parameter(
            scale * torch.randn(len(sizes), _COSINES, width) / torch.arange(1, _COSINES + 1)[:, None]
        )
        self.own = nn.Parameter(torch.zeros(sum(sizes), width))

    def forward(self) -> Tensor:
        return self.own + torch.cat([a @ b for a, b in zip(self.cosines.split(self.sizes), self.smooth, strict=True)])


class LanguageModel(nn.Module):
    """`sizes` holds the number of codes in each codebook of a frame."""

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.sizes = list(sizes)
        self.firsts = torch.tensor([0, *sizes[:-1]]).cumsum(0)  # each codebook's first id
        scale = len(sizes) ** -0.5
        self.across, self.within = _Table(sizes, _WIDTH, scale), _Table(sizes, _HEAD_WIDTH, scale)
        self.lstm = nn.LSTM(_WIDTH, _WIDTH, batch_first=True)
        self.dropout = nn.Dropout(_DROPOUT)
        self.spread = nn.Linear(_WIDTH, len(sizes) * _HEAD_WIDTH)
        self.head, self.bias = _Table(sizes, _HEAD_WIDTH, 0.01), nn.Parameter(torch.zeros(sum(sizes)))

    def forward(self, frames: Tensor, before: Tensor | None = None, state: State | None = None) -> tuple[Tensor, State]:
        """The bits `[batch, frames]` of ids `[batch, frames, codebooks]`. The others carry on from an earlier call."""
        context, state = self._context(frames[:, :-1], before, state)
        logits, codes = self._logits(context, frames), (frames - self.firsts).flatten(0, 1).T
        nats = torch.stack([F.cross_entropy(x, y, reduction="none") for x, y in zip(logits, codes, strict=True)])
        return nats.sum(0).view(frames.shape[:2]) / math.log(2), state

    @torch.no_grad()
    def bits(self, ids: Tensor) -> Tensor:
        """What each frame of one clip costs: `[frames]`."""
        frames = ids.reshape(1, -1, len(self.sizes))
        bits, state = torch.empty(frames.shape[:2]), None
        for start in range(0, frames.shape[1], _PIECE):
            piece, before = slice(start, start + _PIECE), frames[:, start - 1 : start] if start else None
            bits[:, piece], state = self(frames[:, piece], before, state)
        return bits[0]

    @torch.no_grad()
    def generate(self, prompt: Tensor, temperature: float = 1.0) -> Iterator[Tensor]:
        """The ids `[codebooks]` of each frame that follows the prompt, without end."""
        context, state = self._context(prompt.view(1, -1, len(self.sizes)), None, None)
        while True:
            frame = self.firsts.clone()[None, None]
            for codebook, first in enumerate(self.firsts):
                logits = self._logits(context[:, -1:], frame)[codebook]
                frame[..., codebook] = first + (logits / temperature).softmax(-1).multinomial(1)
            yield frame[0, 0].clone()
            context, state = self._context(frame[:, :0], frame, state)

    def _context(self, frames: Tensor, before: Tensor | None, state: State | None) -> tuple[Tensor, State]:
        """What is known after `before`, which is None at a clip's start, and after each of `frames`."""
        ids = frames if before is None else torch.cat([before, frames], 1)
        inputs = F.embedding_bag(ids.flatten(0, 1), self.across(), mode="sum").view(*ids.shape[:2], _WIDTH)
        inputs = F.pad(inputs, (0, 0, int(before is None), 0))
        outputs, state = self.lstm(self.dropout(inputs), state)
        return self.dropout(outputs + 0.3 * inputs), state

    def _logits(self, context: Tensor, frames: Tensor) -> list[Tensor]:
        """For each codebook, `[batch × frames, size]`. None depends on its own id, or on a later one."""
        earlier = F.pad(F.embedding(frames.flatten(0, 1)[:, :-1], self.within()).cumsum(1), (0, 0, 1, 0))
        hidden = (self.spread(context).view_as(earlier) + earlier).relu()
        heads = zip(hidden.unbind(1), self.head().split(self.sizes), self.bias.split(self.sizes), strict=True)
        return [F.linear(*head) for head in heads]


def train(model: LanguageModel, clips: Sequence[Tensor], steps: Iterable[object]) -> int:
    """Take one step for each item of `steps`, and leave the model ready to use. Return the step whose weights it has.

    The last twentieth of the speech is not trained on. It picks the best of the averaged weights, so that training for
    too long on too little does no harm.
    """
    frames = torch.cat(list(clips)).view(-1, len(model.sizes))
    if len(frames) < 2:
        raise TokenError("there are fewer than two frames to train on; give more speech")
    aside = min(-(-len(frames) // _CHECKED_SHARE), _MOST_CHECKED)
    frames, checked = frames[:-aside], frames[-aside:].flatten()
    crops = frames.unfold(0, min(_CROP, len(frames)), 1).mT
    optimiser = torch.optim.AdamW(
        model.parameters(), _LEARNING_RATE, (0.9, 0.98), weight_decay=_WEIGHT_DECAY, fused=True
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1 / _WARM_UP, total_iters=_WARM_UP)
    # Polynomial decay (Shamir and Zhang, 2013) stands in for a falling rate, and needs no end to be known.
    average = AveragedModel(model, avg_fn=lambda mean, new, count: mean.lerp(new, 9 / (count + 9))).eval()
    averaged = cast(LanguageModel, average.module)

    def check(step: int) -> tuple[float, int, dict[str, Tensor]]:
        weights = {name: tensor.clone() for name, tensor in averaged.state_dict().items()}
        return float(averaged.bits(checked).mean()), step, weights

    best, step = check(0), 0
    model.train()
    for step, _ in enumerate(steps, 1):
        with torch.enable_grad():
            model(crops[torch.randint(len(crops), (_BATCH,))])[0].mean().backward()
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
        average.update_parameters(model)
        if step % _CHECK_EVERY == 0:
            best = min(best, check(step), key=lambda each: each[0])
    _, step, weights = min(best, check(step), key=lambda each: each[0])
    model.load_state_dict(weights)
    model.eval()
    return step
