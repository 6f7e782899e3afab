"""Network parts on `[batch, time, channels]`. None looks at a whole clip, so chunks reproduce the whole."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.models.state import Carried, StreamState


class Block(nn.Module):
    """A ConvNeXt block (Liu et al., 2022) that sees `before` past and `after` future steps, normalised step by step."""

    context = Carried()

    def __init__(self, width: int, before: int = 0, after: int = 0) -> None:
        super().__init__()
        self.before, self.after = before, after
        self.taps = nn.Parameter(0.4 * torch.randn(before + after, width)) if before + after else None
        self.norm = nn.LayerNorm(width)
        self.up, self.down = nn.Linear(width, 2 * width), nn.Linear(2 * width, width)
        self.down.weight.data.mul_(0.3)

    def forward(self, x: Tensor, state: StreamState) -> Tensor:
        mixed = x
        if self.taps is not None:
            neighbours = shifted(state.window(self.context, x, self.before, self.after), self.before + self.after + 1)
            mixed = x = neighbours.pop(self.before)
            for tap, neighbour in zip(self.taps.unbind(), neighbours, strict=True):
                mixed = torch.addcmul(mixed, tap, neighbour)
        return x + self.down(F.gelu(self.up(self.norm(mixed))))


class Blocks(nn.ModuleList):
    """One `Block` for each `(before, after)`."""

    def __init__(self, width: int, reaches: Iterable[tuple[int, int]]) -> None:
        super().__init__(Block(width, before, after) for before, after in reaches)

    def forward(self, x: Tensor, state: StreamState) -> Tensor:
        for block in self:
            x = block(x, state)
        return x


def shifted(window: Tensor, count: int) -> list[Tensor]:
    """The `count` views, oldest first, of a `StreamState.window` that has `count - 1` steps of context."""
    return [window[:, start : start + 1 - count or None] for start in range(count)]


def normed(x: Tensor) -> Tensor:
    """For a layer that reads a stack of blocks, whose output grows in training until that layer is unstable."""
    return F.layer_norm(x, x.shape[-1:])


def zeroed(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Tables(nn.Module):
    """A module with constants that follow it to a device, but are computed rather than saved."""

    def set_tables(self, **tables: Tensor) -> None:
        for name, table in tables.items():
            self.register_buffer(name, (table.float() if table.is_floating_point() else table).contiguous(), False)
