"""The inverse of the analysis, as decoding runs it: the projection, with every frame kept within 16 bits."""

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.decoder.headroom import (
    excess_faintness,
    heard_faintness,
    limited,
    overshoot,
    pitch_risk,
    tile_faintness,
)
from lilac_codec.models.compact.decoder.projection import Projection, project
from lilac_codec.models.compact.decoder.search import HEARD, improved
from lilac_codec.models.fitting import fitted
from lilac_codec.models.state import Slot, StreamState

# Against the dither: noise of 0.6 of a 16-bit step, in every frame. Truncating a fainter signal to 16 bits would
# magnify it, and the correction in it.
_HISS = 0.15
_LIMIT = 0.8  # on the samples of the initial synthesis, which leaves room for the correction
_SUSPECT = 2.5  # a pitch risk at which even the centre of a bin may not do


class Synthesis:
    """Has no weights of its own. Spectra are `[batch, frames, 8, 320]`, and `project` and `improve` are `Steps`."""

    def __init__(self, analysis: CompactAnalysis) -> None:
        self.analysis, self.past, self.faintness = analysis, Slot(analysis, "past"), Slot(analysis, "faintness")
        self.owed = Slot(analysis, "owed")  # as in `StreamState`, for each clip of a batch

    def inverse(self, values: Tensor, filled: Tensor, state: StreamState) -> Tensor:
        """`[batch, frames, 20]` and the fill's spectrum, which may lag them, to samples."""
        return self.samples(self.analysis.fsq.unpaired(values), filled, state)

    def samples(self, values: Tensor, filled: Tensor, state: StreamState) -> Tensor:
        """The same, from the centres of the bins."""
        analysis = self.analysis
        values = state.queue(analysis.waiting, values, take=filled.shape[1])
        if filled.shape[1] and not filled.is_meta:  # a meta tensor has no values to fit
            fit = self._fitted if len(filled) == 1 else self._fitted_batch
            filled = fit(self.prepared(filled), values, state) - analysis.dither
        return analysis.mdct.inverse(filled, state)

    def _fitted(self, initial: Tensor, values: Tensor, state: StreamState) -> Tensor:
        pieces, after, state.owed = fitted(self, initial, values, state, state.owed)
        state.adopt(after)
        return torch.cat(pieces, 1)

    def _fitted_batch(self, initial: Tensor, values: Tensor, state: StreamState) -> Tensor:
        """A clip that needs the search is fitted again by itself, so that it changes no other."""
        owed = state.get(self.owed, 0) + torch.zeros(len(initial), dtype=torch.int64, device=initial.device)
        state[self.owed] = (owed - initial.shape[1]).relu()
        spectrum, misfits, after = self._attempt(initial, values, state)
        for clip in misfits.any(1).nonzero():
            alone = state.rows(clip)
            alone.owed = int(owed[clip])
            spectrum[clip] = self._fitted(initial[clip], values[clip], alone)
            alone[self.owed] = owed.new_tensor([alone.owed])
            after.set_rows(clip, alone)
        state.adopt(after)
        return spectrum

    def prepared(self, filled: Tensor) -> Tensor:
        """The fill's spectrum as the projection takes it."""
        dither = self.analysis.dither
        return limited(self.analysis.mdct, filled + dither + _HISS * dither.flip(0), filled.new_tensor(_LIMIT))

    def projected(self, initial: Tensor, values: Tensor, state: StreamState, centred: bool = False) -> Projection:
        return project(self.analysis, initial, values, state, centred)

    def project(self, initial: Tensor, values: Tensor, state: StreamState) -> tuple[Tensor, Tensor, StreamState]:
        spectrum, misfits, after = self._attempt(initial, values, state)
        return spectrum, misfits[0], after

    def _attempt(self, initial: Tensor, values: Tensor, state: StreamState) -> tuple[Tensor, Tensor, StreamState]:
        state = state.fork()
        spectrum, heard, _, excess_noise = self.projected(initial, values, state)
        state.window(self.past, spectrum, HEARD)
        faintness = tile_faintness(self.analysis.split, spectrum)
        outside = excess_faintness(faintness) + overshoot(self.analysis.mdct, spectrum) + excess_noise > 0
        risk = pitch_risk(heard_faintness(faintness, self.faintness, state), heard.pitch_uncertainty)
        return spectrum, outside | (risk > _SUSPECT), state

    def improve(
        self, frame: Tensor, values: Tensor, round_: int | Tensor, state: StreamState
    ) -> tuple[Tensor, Tensor, StreamState]:
        past = state.fork().window(self.past, frame, HEARD)[:, :HEARD]
        frame, done, state = improved(self.analysis, self.projected, frame, past, values, round_, state)
        state.window(self.past, frame, HEARD)
        heard_faintness(tile_faintness(self.analysis.split, frame), self.faintness, state)
        return frame, done, state
