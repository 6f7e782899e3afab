"""An exported model, run by ONNX Runtime on a CPU. Nothing here needs torch."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lilac_codec.arrays import Array, concatenate
from lilac_codec.cores import usable_cores
from lilac_codec.layout import Layout
from lilac_codec.models.fitting import fitted
from lilac_codec.models.registry import KINDS
from lilac_codec.runtime.base import Runtime
from lilac_codec.runtime.graphs import HIGHER, Graphs, Tensors

BUNDLED = Path(__file__).parents[1] / "models" / "compact"
_PART_FRAMES = 20  # the fill and the rest of decoding hand over so many at a time
_MOST_CLIPS = 4  # that are coded at once


@dataclass
class OnnxState:
    """See `State`. Nothing in it changes in place."""

    final: bool
    seed: int
    tensors: Tensors
    waiting: tuple[np.ndarray, ...] = ()  # tokens that the fill has not caught up with
    held: tuple[np.ndarray, ...] | None = ()  # a stream's first tokens, until they are enough to give a frame
    ahead: int = 0
    owed: int = 0  # as in `StreamState`

    def fork(self) -> OnnxState:
        return replace(self)


class OnnxRuntime(Runtime):
    """Runs the graphs that `lilac export` wrote into `folder`, by default those of `compact`, a clip at a time."""

    name = "onnx"

    def __init__(self, folder: Path | None = None, threads: int | None = None) -> None:
        self._graphs, self._threads = Graphs(folder or BUNDLED), [threads or _default_threads()]
        facts = self._graphs.description
        with self._graphs.reading():
            self.kind, self.config = facts["kind"], facts["config"]
            self.layout = Layout(int(facts["frame_size"]), int(facts["coordinates"]), int(facts["levels"]))
            rates = facts.get("rates", [facts])  # an export with one rate need not list it
            self._ids = {int(rate["coordinates"]): bytes.fromhex(rate["analysis_id"]) for rate in rates}
            self.layouts = tuple(replace(self.layout, coordinates=count) for count in self._ids)
            self.segment_frames = facts["segment_frames"]
            self.encoder_lookahead, self.decoder_lookahead = facts["encoder_lookahead"], facts["decoder_lookahead"]
            self.meaning = KINDS[self.kind].meaning
            self._parameters = int(facts["parameters"])
            if self.segment_frames is None:
                self._fill_lookahead, self._seeds = int(facts["fill_lookahead"]), int(facts["seeds"])

    def analysis_id(self) -> bytes:
        return self._ids[self.layout.coordinates]

    @property
    def parameters(self) -> int:
        return self._parameters

    @property
    def threads(self) -> int:
        """Shared with the runtimes for the other rates."""
        return self._threads[0]

    @threads.setter
    def threads(self, count: int) -> None:
        self._threads[0] = count

    def start(self, *, final: bool = True, seed: int = 0) -> OnnxState:
        return OnnxState(final, seed, self._graphs.initial)

    def analyse(self, audio: np.ndarray, state: OnnxState) -> np.ndarray:
        return self._encode(audio, state)[0][..., : self.layout.coordinates]

    def unrounded(self, audio: np.ndarray, state: OnnxState) -> np.ndarray:
        if len(audio) > 1:
            return np.concatenate([self.unrounded(clip[None], state.fork()) for clip in audio])
        return self._encode(audio, state)[1]

    def decode(self, tokens: Array, state: OnnxState) -> Array:
        """The operators are too small for threads to share well. So the fill runs ahead, on a thread of its own."""
        frames = tokens.shape[1]
        if self.segment_frames or state.ahead or frames <= _PART_FRAMES:
            return super().decode(tokens, state)
        starts, filling, final = range(0, frames, _PART_FRAMES), state.fork(), state.final

        def part(start: int, state: OnnxState) -> Array:
            state.final = final and start == starts[-1]
            return tokens[:, start : start + _PART_FRAMES]

        with _mapping(1 if self.threads > 1 else 0) as ahead:
            fills = ahead(lambda start: self.fill(part(start, filling), filling), starts)
            audio = [self.invert(part(start, state), next(fills), state) for start in starts]
        slots = self._graphs.description["graphs"][self._for(tokens, "fill")]["writes"]
        state.held, state.tensors = filling.held, {**state.tensors, **{slot: filling.tensors[slot] for slot in slots}}
        return concatenate(audio, 1)

    def each(self, code: Callable[[Array], Array], clips: Sequence[Array]) -> list[Array]:
        # A model that codes a minute at a time fills the cores by itself.
        workers = 1 if self.segment_frames else min(self.threads, len(clips), _MOST_CLIPS)
        with _mapping(workers if workers > 1 else 0) as together:
            return list(together(code, clips))

    def fill(self, tokens: np.ndarray, state: OnnxState) -> Any:
        if self.segment_frames:  # the fill and the inverse take turns, within one graph
            return None
        if state.held is not None:
            tokens = np.concatenate([*state.held, tokens], 1)
            ready = tokens.shape[1] > (0 if state.final else self._fill_lookahead)
            state.held = None if ready else (tokens,)
            if not ready:
                # A live stream has time now, and none when a frame first needs the search.
                for graph in (*(self._for(tokens, name) for name in ("fill", "project", "improve")), "inverse"):
                    self._graphs.session(graph, self._threads_of(graph))
                return np.zeros((1, 0), np.float32)
        return self._step(self._for(tokens, "fill"), state, tokens=tokens, seed=state.seed % self._seeds)[0]

    def invert(self, tokens: np.ndarray, filled: Any, state: OnnxState) -> np.ndarray:
        if self.segment_frames:
            return self._step("decode", state, tokens=tokens)[0]
        tokens, rest = np.split(np.concatenate([*state.waiting, tokens], 1), [filled.shape[1]], 1)
        state.waiting = (rest,)
        if not filled.shape[1]:
            return np.zeros((1, 0), np.float32)
        pieces, state.tensors, state.owed = fitted(self, filled, tokens, state.tensors, state.owed)
        return self._step("inverse", state, spectrum=np.concatenate(pieces, 1))[0]

    def project(self, initial: np.ndarray, tokens: np.ndarray, tensors: Tensors) -> tuple[Any, Any, Tensors]:
        """This and `improve` are the `Steps` of fitting."""
        graph = self._for(tokens, "project")
        (spectrum, misfits), after = self._graphs.run(graph, tensors, 1, initial=initial, tokens=tokens)
        return spectrum, misfits[0], after

    def improve(self, frame: np.ndarray, tokens: np.ndarray, round_: int, tensors: Tensors) -> tuple[Any, Any, Tensors]:
        graph = self._for(tokens, "improve")
        outputs, after = self._graphs.run(graph, tensors, 1, frame=frame, tokens=tokens, round=round_)
        return outputs[0], outputs[1], after

    def _for(self, tokens: np.ndarray, graph: str) -> str:
        return graph + HIGHER * self.are_higher(tokens)

    def _encode(self, audio: np.ndarray, state: OnnxState) -> list[np.ndarray]:
        return self._step("encode" + HIGHER * self.is_higher, state, audio=audio)

    def _step(self, graph: str, state: OnnxState, **inputs: Any) -> list[np.ndarray]:
        threads = self._threads_of(graph)
        outputs, state.tensors = self._graphs.run(graph, state.tensors, threads, final=state.final, **inputs)
        return outputs

    def _threads_of(self, graph: str) -> int:
        """The fill leaves one for the rest of decoding."""
        if graph.startswith("fill"):
            return max(self.threads - 1, 1)
        return self.threads if graph.startswith(("encode", "decode")) else 1


@contextmanager
def _mapping(workers: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """`map`, on so many other threads. After an error, they start nothing more."""
    pool = ThreadPoolExecutor(max(workers, 1))
    try:
        yield pool.map if workers else map
    finally:
        pool.shutdown(cancel_futures=True)


def _default_threads() -> int:
    """As for PyTorch: what `OMP_NUM_THREADS` says, or the cores that this process may use."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(wanted), 1) if wanted.isdecimal() else usable_cores()
