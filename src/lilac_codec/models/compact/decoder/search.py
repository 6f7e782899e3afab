"""One round of the search for a frame that 16 bits hold: project its variants side by side, and keep the best.

It needs no gradient and never branches on values, so it costs the same for any tokens and exports as one graph. Every
variant has the right tokens in float. Spectra are `[batch, variants, 8, 320]`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import BLOCK, BLOCKS
from lilac_codec.models.compact.analysis.mixing import Coupling
from lilac_codec.models.compact.decoder.headroom import ROUNDING, excess_faintness, overshoot, tile_faintness
from lilac_codec.models.compact.decoder.projection import Projection
from lilac_codec.models.compact.decoder.variants import RESHAPED, REVOICED, VARIANTS, varied
from lilac_codec.models.state import StreamState

HEARD = 2  # earlier frames whose rounding reaches a frame's pitch
_PROBES = 7  # draws of noise in the trial
_STEADY = 0.05  # in steps, RMS; the bin's edge is half a step away
# Clipping is sure to lose tokens, and unsteadiness comes ever nearer to that. Their cost has a limit and that of
# faintness has none, so that a tile which even float32 could lose outweighs them.
_LOST, _HALFWAY = 3.0, 0.2  # that cost, and the excess of unsteadiness that costs half of it
_TOLERANCE = 0.3  # the limits leave a wide margin, so a round is content with some misfit, and each with this much more
# The same in every process, so that decoding repeats.
_NOISE = torch.randn(23, BLOCKS, BLOCK, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")


def improved(
    analysis: CompactAnalysis,
    project: Callable[[Tensor, Tensor, StreamState, bool], Projection],
    frame: Tensor,
    past: Tensor,
    values: Tensor,
    round_: int | Tensor,
    state: StreamState,
) -> tuple[Tensor, Tensor, StreamState]:
    """The best variant of `frame`, whether it will do, and the state after it. `past` is `HEARD` frames."""
    count, clips = len(VARIANTS), torch.arange(frame.shape[0], device=frame.device)[:, None]
    draws = (torch.arange(len(_NOISE), device=frame.device) + count * round_) % len(_NOISE)
    noise = _NOISE.to(frame.device)[draws]
    rows = clips.expand(-1, count).flatten()
    state = state.rows(rows)
    for coupling in analysis.mixer.couplings:  # against the past as it was decoded, a projected frame stays as it is
        assert isinstance(coupling, Coupling)
        if coupling.last_inverse in state:
            state[coupling.last_forward] = state[coupling.last_inverse]
    initial = varied(analysis, frame, past[:, -1:], values, noise[:count]).flatten(0, 1)[:, None]
    centred = project(initial, values[rows], state, True)
    spectra = centred.spectrum[:, 0].unflatten(0, (-1, count))
    faint = excess_faintness(tile_faintness(analysis.split, centred.spectrum)) + centred.excess_noise
    price = frame.new_tensor([variant.price for variant in VARIANTS])
    over = overshoot(analysis.mdct, spectra)
    cost = price + faint.reshape(-1, count) + _LOST * over.sign() + 2 * over.tanh()

    # The trial with noise is dear, so the frame meets only the best reshaped variant and the two best revoiced ones.
    reshaped, revoiced = cost[:, 1:].split([len(RESHAPED), len(REVOICED)], 1)
    finalists = torch.cat(
        [0 * clips, 1 + reshaped.argmin(1, keepdim=True), 1 + len(RESHAPED) + (-revoiced).topk(2).indices], 1
    )
    excess = (_unsteadiness(analysis, past, spectra[clips, finalists], noise) - _STEADY).relu()
    at_stake = _LOST * (over[clips, finalists] == 0)
    least, winner = (cost[clips, finalists] + at_stake * excess / (excess + _HALFWAY)).min(1, keepdim=True)
    best = finalists[clips, winner]
    done = (least <= price[best] + _TOLERANCE * (round_ + 0.5)).all()
    return spectra[clips, best], done, state.rows((count * clips + best).flatten())


def _unsteadiness(analysis: CompactAnalysis, past: Tensor, spectra: Tensor, noise: Tensor) -> Tensor:
    """`[batch, variants]`: how many steps, RMS, rounding moves the value that it moves most. `past` is rounded too."""
    # Flipped, it is unlike the noise that a frame is made of. The first draw is none.
    rounding = ROUNDING * noise[: _PROBES * (HEARD + 1)].flip(-1).unflatten(0, (_PROBES, 1, HEARD + 1))
    rounding, state = torch.cat([0 * rounding[:1], rounding]), StreamState()
    heard = (past + rounding[:, :, :HEARD] * (past != 0)).flatten(0, 1)
    rms, _, shape = analysis.split(heard)
    analysis.reader(rms, shape, state)
    state.restart(heard[:, -1, 0].abs().amax(-1) == 0)  # the zeros before a stream are not silence that was heard
    state = state.rows(torch.arange(rms.shape[0], device=rms.device)[:, None].expand(-1, spectra.shape[1]).flatten())
    z = analysis.coordinates((spectra + rounding[:, :, HEARD:]).flatten(0, 2)[:, None], state)[0]
    z = (z / analysis.fsq.step).reshape(1 + _PROBES, *spectra.shape[:2], -1)
    return (z[1:] - z[0]).square().mean(0).amax(-1).sqrt()
