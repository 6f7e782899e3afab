"""What a stream carries from chunk to chunk. Models hold no state, so one model serves many streams."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Slot(NamedTuple):
    """The place of one tensor in a `StreamState`."""

    layer: nn.Module
    name: str


class Carried:
    """Declares, in a layer's class, a tensor that each stream carries for that layer. It reads as a `Slot`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, layer: nn.Module, owner: type | None = None) -> Slot:
        return Slot(layer, self._name)


@dataclass
class StreamState:
    """One tensor for each slot in use, never changed in place. A new state treats the next chunk as a whole clip.

    Time is axis 1 throughout.
    """

    final: bool = True  # no chunk follows this one
    seed: int = 0  # chooses the noise of a fill that has any
    ahead: int = 0  # frames of the fill that were played early, from guessed tokens
    owed: int = 0  # rounds of the decoder's search that later frames must make up for
    _tensors: dict[Slot, Tensor] = field(default_factory=dict, repr=False)
    _scope: str = ""

    def __contains__(self, slot: Slot) -> bool:
        return self._key(slot) in self._tensors

    def __getitem__(self, slot: Slot) -> Tensor:
        return self._tensors[self._key(slot)]

    def __setitem__(self, slot: Slot, tensor: Tensor) -> None:
        self._tensors[self._key(slot)] = tensor

    def get(self, slot: Slot, initial: Tensor | int) -> Tensor | int:
        return self._tensors.get(self._key(slot), initial)

    def is_new(self, slot: Slot) -> int:
        """1 until the slot is first written, and then 0. Layers multiply by it and by `final`, so a trace has both."""
        return int(slot not in self)

    def window(self, slot: Slot, chunk: Tensor, before: int, after: int = 0) -> Tensor:
        """The steps whose context is now complete, with `before` and `after` steps of it; zeros lie beyond the clip.

        The result is `before + after` steps longer than the output that it yields, which may be empty.
        """

        def zeros(steps: int) -> Tensor:
            return chunk.new_zeros(chunk.shape[0], steps, *chunk.shape[2:])

        parts = [self[slot] if slot in self else zeros(before), chunk]
        joined = torch.cat([*parts, zeros(after)] if self.final and after else parts, 1)
        missing = before + after - joined.shape[1]
        self[slot] = joined[:, max(-missing, 0) :]
        return torch.cat([joined, zeros(missing)], 1) if missing > 0 else joined

    def queue(self, slot: Slot, chunk: Tensor, *, take: int | None = None, multiple: int = 1) -> Tensor:
        """Append `chunk`, and release the oldest `take` steps, or else as many whole `multiple`s as there are."""
        joined = torch.cat([self[slot], chunk], 1) if slot in self else chunk
        if take is None:
            take = joined.shape[1] // multiple * multiple
        self[slot] = joined[:, take:]
        return joined[:, :take]

    def scoped(self, name: str) -> StreamState:
        """A view with slots of its own, for layers that a second signal passes through. It writes to this state."""
        return replace(self, _scope=f"{self._scope}{name}_")

    def fork(self) -> StreamState:
        """An independent copy, which costs no copy of any tensor."""
        return replace(self, _tensors=dict(self._tensors))

    def rows(self, clips: Tensor) -> StreamState:
        """A fork for a batch of these clips, given by their indices."""
        return replace(self, _tensors={slot: tensor[clips] for slot, tensor in self._tensors.items()})

    def set_rows(self, clips: Tensor, trial: StreamState) -> None:
        """For these clips, go on from where a fork made by `rows` has got to."""
        self._tensors = {slot: old.index_copy(0, clips, trial._tensors[slot]) for slot, old in self._tensors.items()}

    def restart(self, clips: Tensor) -> None:
        """Zero all that is carried for these clips, given as booleans."""
        self._tensors = {slot: old * ~clips.reshape(-1, *[1] * (old.ndim - 1)) for slot, old in self._tensors.items()}

    def adopt(self, trial: StreamState) -> None:
        """Go on from where a fork has got to."""
        self._tensors = dict(trial._tensors)

    def _key(self, slot: Slot) -> Slot:
        return Slot(slot.layer, self._scope + slot.name) if self._scope else slot
