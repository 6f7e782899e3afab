"""Where a frame lies against the two ends of 16 bits, and how to bring it inside. Spectra are `[..., 8, 320]`."""

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis.constants import BLOCK, BLOCKS, DITHER
from lilac_codec.models.compact.analysis.gains import BAND_EDGES, BANDS, TILES, GainSplit
from lilac_codec.models.compact.analysis.mdct import Mdct
from lilac_codec.models.compact.analysis.pitch import BINS
from lilac_codec.models.state import Slot, StreamState

ROUNDING = 2**-15 / 12**0.5  # the RMS of rounding to 16 bits
_CEILING = 0.99
_FAINTEST, _FAINTEST_TILE = 2.0, 8.0  # at 4 and no limit, one faint tone or click in 40 lost a token to rounding
_TRACKED_BANDS = sum(edge <= BINS for edge in BAND_EDGES[1:])
_UNCERTAIN = 0.0175  # in steps, RMS, by the estimate. The true movement is seldom over twice that
# Flooring is a least-squares problem, in which a change of the gains costs this much against a tile out of bounds.
_GAIN_STIFFNESS, _TILE_STIFFNESS = 3.0, 0.05
_FLOOR_ITERATIONS, _MOMENTUM = 16, 0.8
_HALF = BLOCK // 2


def tile_faintness(split: GainSplit, spectrum: Tensor) -> Tensor:
    """`[..., 80]`: how much 16-bit rounding disturbs each tile; 1 where the dither is all there is."""
    return DITHER**2 / (split.tile_power(spectrum) + 1e-24)


def excess_faintness(faintness: Tensor) -> Tensor:
    """The logarithm of how much too faint a frame's tiles are; 0 if they are not."""
    return torch.maximum(faintness.mean(-1) / _FAINTEST, faintness.amax(-1) / _FAINTEST_TILE).log().relu()


def heard_faintness(faintness: Tensor, last: Slot, state: StreamState) -> Tensor:
    """`[batch, frames]`: that of the tiles which the pitch tracker hears. It lags, so the frame before counts too."""
    tracked = faintness.unflatten(-1, (BLOCKS // 2, BANDS))[..., :_TRACKED_BANDS].mean((-2, -1))
    return tracked + 0.15 * state.window(last, tracked, 1)[:, :-1]


def pitch_risk(heard: Tensor, uncertainty: Tensor) -> Tensor:
    """Above 1 where a frame's pitch is uncertain, and so near the dither that rounding may move it."""
    return uncertainty * heard**0.385 / _UNCERTAIN


def overshoot(mdct: Mdct, spectrum: Tensor) -> Tensor:
    """The logarithm of how far a frame's samples could pass full scale; 0 if none can."""
    return (peak_bounds(mdct, spectrum).abs().amax(-1) / _CEILING).clamp_min(1).log()


def floored(split: GainSplit, tiles: Tensor, floor: Tensor) -> Tensor:
    """Log `tiles`, `[..., 80]`, with the faint ones raised towards `floor`, while gains and peak change little."""
    low, high = floor - tiles, torch.maximum(tiles.amax(-1, keepdim=True), floor + 1) - tiles
    rate = 1 / (1 + _GAIN_STIFFNESS + _TILE_STIFFNESS)
    kept = (1 - rate * (1 + _TILE_STIFFNESS)) * torch.eye(TILES, device=tiles.device)
    kept = kept - rate * _GAIN_STIFFNESS * split.basis @ split.basis.T
    change = ahead = torch.zeros_like(low)
    for _ in range(_FLOOR_ITERATIONS):  # Nesterov's method: ONNX has no linear solver
        last, change = change, torch.add(ahead @ kept, ahead.clamp(low, high), alpha=rate)
        ahead = last.lerp(change, 1 + _MOMENTUM)
    return tiles + change


def peak_bounds(mdct: Mdct, spectrum: Tensor) -> Tensor:
    """`[..., 2560]`: a frame's samples, and in its outer half blocks their bounds whatever the neighbours hold."""
    return _rotated(mdct, (spectrum @ mdct.dct).flatten(-2), -1) * _edge_reach(mdct)


def limited(mdct: Mdct, spectrum: Tensor, limit: Tensor) -> Tensor:
    """`spectrum` with its samples clipped to `limit`."""
    bounds = peak_bounds(mdct, spectrum)
    excess = (bounds - bounds.clamp(-limit, limit)) / _edge_reach(mdct)
    return spectrum - _rotated(mdct, excess, 1).unflatten(-1, (BLOCKS, BLOCK)) @ mdct.dct


def _edge_reach(mdct: Mdct) -> Tensor:
    # Across a frame's edge a sample mixes a value of this frame with one of its neighbour's. Bounding each by the
    # most that such a mix can reach bounds the sample, with no look at the neighbour.
    reach = mdct.own + mdct.mirrored.abs()
    return torch.cat([reach[_HALF:], reach.new_ones((BLOCKS - 1) * BLOCK), reach[:_HALF]])


def _rotated(mdct: Mdct, frames: Tensor, sign: int) -> Tensor:
    start, inner, end = frames.split([_HALF, (BLOCKS - 1) * BLOCK, _HALF], -1)
    return torch.cat([start, mdct.rotate(inner.flatten(0, -2), sign).reshape(inner.shape), end], -1)
