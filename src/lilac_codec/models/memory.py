"""What a stream remembers between chunks. Models hold no state, so one model serves many streams."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor


@dataclass
class Memory:
    """A new `Memory()` treats the next chunk as a whole clip. Time is axis 1 throughout."""

    final: bool = True  # no chunk follows this one
    seed: int = 0  # chooses the noise of a fill that has any
    held: dict[Hashable, Any] = field(default_factory=dict)

    def window(self, key: Hashable, chunk: Tensor, before: int, after: int = 0) -> Tensor:
        """The steps whose context is now complete, with `before` and `after` steps of it; zeros lie beyond the clip.

        The result is `before + after` steps longer than the output that it yields, which may be empty.
        """

        def zeros(steps: int) -> Tensor:
            return chunk.new_zeros(chunk.shape[0], steps, *chunk.shape[2:])

        parts = [self.held[key] if key in self.held else zeros(before), chunk]
        joined = torch.cat([*parts, zeros(after)] if self.final and after else parts, 1)
        missing = before + after - joined.shape[1]
        self.held[key] = joined[:, max(-missing, 0) :]
        return torch.cat([joined, zeros(missing)], 1) if missing > 0 else joined

    def queue(self, key: Hashable, chunk: Tensor, *, take: int | None = None, multiple: int = 1) -> Tensor:
        """Append `chunk`, and release the oldest `take` steps, or else as many whole `multiple`s as there are."""
        joined = torch.cat([self.held[key], chunk], 1) if key in self.held else chunk
        if take is None:
            take = joined.shape[1] // multiple * multiple
        self.held[key] = joined[:, take:]
        return joined[:, :take]

    def fork(self) -> Memory:
        """A copy for a trial run; nothing that is held is ever changed in place."""
        return replace(self, held=dict(self.held))
