"""Chooses, for each step of a stream, between running the model and replaying it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from lilac_codec.models.memory import Memory
from lilac_codec.replay.tape import Tape

Run = Callable[[Tensor, Memory], Tensor]
_FIRST_WAIT = 2  # steady steps before a recording, which costs as much as several


class Replayer:
    """Stands in for `run`, for one stream whose chunks are all of one shape."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._recording: _Recording | None = None
        self._steady, self._wait = 0, _FIRST_WAIT

    @torch.inference_mode()
    def __call__(self, chunk: Tensor, memory: Memory) -> Tensor:
        outline = _outline(memory.held)
        if self._recording and self._recording.outline == outline:
            output = self._recording.replay(chunk, memory)
            return self._run(chunk, memory) if output is None else output
        if self._steady < self._wait:
            output = self._run(chunk, memory)
            self._steady = self._steady + 1 if _outline(memory.held) == outline else 0
            return output
        recording = _Recording(self._run, chunk, memory)
        if recording.repeatable:
            self._recording = recording
        self._steady, self._wait = 0, 2 * self._wait
        return recording.result(memory)


class _Recording:
    def __init__(self, run: Run, chunk: Tensor, memory: Memory) -> None:
        self.outline = _outline(memory.held)
        self._chunk = chunk.clone(memory_format=torch.contiguous_format)
        self._before = _copied(memory.held)
        self._keys = [key for key, held in self._before.items() if isinstance(held, Tensor) and held.numel()]
        trial = Memory(memory.final, memory.seed, dict(self._before))
        with Tape([self._chunk, *(self._before[key] for key in self._keys)]) as self._tape:
            self._output = run(self._chunk, trial)
        self._after = trial.held
        self.repeatable = self._tape.repeatable and _outline(self._after) == self.outline

    def replay(self, chunk: Tensor, memory: Memory) -> Tensor | None:
        """None, with nothing changed, if this chunk takes another path through the model than the recorded one."""
        for key in self._keys:
            self._before[key].copy_(memory.held[key])
        self._chunk.copy_(chunk)
        if self._tape.replay():
            return self.result(memory)
        memory.held = _copied(self._before)  # it may have held this recording's tensors, which are now overwritten
        return None

    def result(self, memory: Memory) -> Tensor:
        memory.held = dict(self._after)
        return self._output.clone()


def _outline(held: dict[Hashable, Any]) -> list[tuple[Hashable, Any]]:
    """All that a recording takes for granted about a stream's memory."""
    return [(key, value.shape if isinstance(value, Tensor) else value) for key, value in held.items()]


def _copied(held: dict[Hashable, Any]) -> dict[Hashable, Any]:
    return {key: value.clone() if isinstance(value, Tensor) else value for key, value in held.items()}
