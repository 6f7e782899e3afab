"""An exported model, run by ONNX Runtime on a CPU. Nothing here needs torch."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lilac_codec.cores import usable_cores
from lilac_codec.layout import Layout
from lilac_codec.models.compact.meaning import CompactMeaning
from lilac_codec.models.fitting import fitted
from lilac_codec.runtime.base import Runtime
from lilac_codec.runtime.graphs import DESCRIPTION, Graphs, Tensors

__all__ = ["BUNDLED", "DESCRIPTION", "OnnxRuntime"]

BUNDLED = Path(__file__).parents[1] / "models" / "compact"


@dataclass
class OnnxState:
    """See `State`. Nothing in it changes in place."""

    final: bool
    seed: int
    tensors: Tensors
    waiting: np.ndarray  # tokens that the fill has not caught up with
    held: np.ndarray | None  # a stream's first tokens, until they are enough for the fill to give a frame
    ahead: int = 0
    owed: int = 0  # as in `StreamState`

    def fork(self) -> OnnxState:
        return replace(self)


class OnnxRuntime(Runtime):
    """Runs the graphs that `lilac export` wrote into `folder`, by default those of `compact`, a clip at a time."""

    name = "onnx"

    def __init__(self, folder: Path | None = None, threads: int | None = None) -> None:
        self._graphs, self.threads = Graphs(folder or BUNDLED), threads or _default_threads()
        facts = self._graphs.description
        with self._graphs.reading():
            self.kind, self.config = facts["kind"], facts["config"]
            self.layout = Layout(int(facts["frame_size"]), int(facts["coordinates"]), int(facts["levels"]))
            self.segment_frames = facts["segment_frames"]
            self.encoder_lookahead, self.decoder_lookahead = facts["encoder_lookahead"], facts["decoder_lookahead"]
            self.meaning = CompactMeaning() if self.kind == "compact" else None
            self._analysis_id, self._parameters = bytes.fromhex(facts["analysis_id"]), int(facts["parameters"])
            if self.segment_frames is None:
                self._fill_lookahead, self._seeds = int(facts["fill_lookahead"]), int(facts["seeds"])

    def analysis_id(self) -> bytes:
        return self._analysis_id

    @property
    def parameters(self) -> int:
        return self._parameters

    def start(self, *, final: bool = True, seed: int = 0) -> OnnxState:
        nothing = np.zeros((1, 0, self.layout.coordinates), np.int64)
        return OnnxState(final, seed, self._graphs.initial, nothing, nothing)

    def analyse(self, audio: np.ndarray, state: OnnxState) -> np.ndarray:
        return self._step("encode", state, audio=audio)[0]

    def unrounded(self, audio: np.ndarray, state: OnnxState) -> np.ndarray:
        if len(audio) > 1:
            return np.concatenate([self.unrounded(clip[None], state.fork()) for clip in audio])
        return self._step("encode", state, audio=audio)[1]

    def fill(self, tokens: np.ndarray, state: OnnxState) -> Any:
        if self.segment_frames:  # the fill and the inverse take turns, within one graph
            return None
        if state.held is not None:
            tokens = np.concatenate([state.held, tokens], 1)
            ready = tokens.shape[1] > (0 if state.final else self._fill_lookahead)
            state.held = None if ready else tokens
            if not ready:
                # A live stream has time now, and none when a frame first needs the search.
                for graph in ("fill", "project", "improve", "inverse"):
                    self._graphs.session(graph, self.threads)
                return np.zeros((1, 0), np.float32)
        return self._step("fill", state, tokens=tokens, seed=state.seed % self._seeds)[0]

    def invert(self, tokens: np.ndarray, filled: Any, state: OnnxState) -> np.ndarray:
        if self.segment_frames:
            return self._step("decode", state, tokens=tokens)[0]
        tokens, state.waiting = np.split(np.concatenate([state.waiting, tokens], 1), [filled.shape[1]], 1)
        if not filled.shape[1]:
            return np.zeros((1, 0), np.float32)
        pieces, state.tensors, state.owed = fitted(self, filled, tokens, state.tensors, state.owed)
        return self._step("inverse", state, spectrum=np.concatenate(pieces, 1))[0]

    def project(self, initial: np.ndarray, tokens: np.ndarray, tensors: Tensors) -> tuple[Any, Any, Tensors]:
        """This and `improve` are the `Steps` of fitting."""
        (spectrum, misfits), after = self._graphs.run("project", tensors, self.threads, initial=initial, tokens=tokens)
        return spectrum, misfits[0], after

    def improve(self, frame: np.ndarray, tokens: np.ndarray, round_: int, tensors: Tensors) -> tuple[Any, Any, Tensors]:
        outputs, after = self._graphs.run("improve", tensors, self.threads, frame=frame, tokens=tokens, round=round_)
        return outputs[0], outputs[1], after

    def _step(self, graph: str, state: OnnxState, **inputs: Any) -> list[np.ndarray]:
        outputs, state.tensors = self._graphs.run(graph, state.tensors, self.threads, final=state.final, **inputs)
        return outputs


def _default_threads() -> int:
    """As for PyTorch: what `OMP_NUM_THREADS` says, or the cores that this process may use."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(wanted), 1) if wanted.isdecimal() else usable_cores()
