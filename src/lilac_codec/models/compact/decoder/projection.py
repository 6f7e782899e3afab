"""Moves an initial synthesis onto its tokens: its shape stays, and its level and gains change as little as they can."""

from typing import NamedTuple

import torch
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import DITHER, STEP
from lilac_codec.models.compact.analysis.features import Features
from lilac_codec.models.compact.analysis.fsq import Fsq
from lilac_codec.models.compact.analysis.level import to_rms
from lilac_codec.models.compact.analysis.mixing import Condition
from lilac_codec.models.compact.decoder.headroom import heard_faintness, pitch_risk, tile_faintness
from lilac_codec.models.compact.extra.frames import Frames
from lilac_codec.models.state import Slot, StreamState

SLACK = 0.25  # how many steps from its bin's centre decoding may leave a learned value
# Decoded levels keep this far inside their bin: MP3 encoders lower the volume by 0.45 dB at 128 kb/s.
_MARGIN = 10 ** (0.6 / 20)
_QUIETEST, _LOUDEST = 0.75 * DITHER, 10 ** (-10 / 20)  # the dither alone; as loud as peaks allow


class Projection(NamedTuple):
    spectrum: Tensor  # [batch, frames, 8, 320], with the dither
    heard: Features
    gain_change: Tensor | None = None  # [batch, frames, GAINS], in nepers
    excess_noise: Tensor | float = 0  # [batch, frames]: the log of how much too far rounding moves an extra value


class Settled(NamedTuple):
    """Frames whose values have been moved into their bins, and whose gains are yet to follow."""

    frames: Frames
    initial_gains: Tensor
    condition: Condition
    faintness: Tensor  # [batch, frames], as from `heard_faintness`


def project(
    analysis: CompactAnalysis, initial: Tensor, values: Tensor, state: StreamState, centred: bool = False
) -> Projection:
    """A spectrum near `initial` that encodes as `values`; if `centred`, with the widest margins."""
    frames, initial_gains, condition, *_ = settled(analysis, initial, values, state, centred)
    gains = analysis.mixer.inverse(frames.values, condition, state)
    spectrum = analysis.split.inverse(frames.rms, gains, frames.shape)
    return Projection(spectrum, frames.heard, (gains - initial_gains) * analysis.split.spread)


def settled(analysis: CompactAnalysis, initial: Tensor, values: Tensor, state: StreamState, centred: bool) -> Settled:
    rms, initial_gains, shape = analysis.split(initial)
    rms = rms_in_bin(rms, values[..., :1])
    features = analysis.reader(rms, shape, state)
    condition = analysis.mixer.condition(features, state)
    z = torch.cat([values[..., :1], analysis.mixer(initial_gains, condition, state)], -1)
    firmness, faintness = torch.zeros_like(rms), tile_faintness(analysis.split, initial.detach())
    heard = heard_faintness(faintness, Slot(analysis, "initial_faintness"), state)
    if not centred:
        # Values go to the very centres of their bins where rounding to 16 bits matters: in a frame that is faint, or
        # that a large correction may leave so, or whose pitch is uncertain.
        faint = 2 * faintness.mean(-1, keepdim=True)
        far = 0.5 * ((analysis.fsq.clamped(z.detach()) - values) / analysis.fsq.step).norm(dim=-1, keepdim=True) - 2
        risk = pitch_risk(heard, features.pitch_uncertainty.detach()).unsqueeze(-1)
        firmness = (2 - 2 * torch.maximum(faint, far).maximum(risk)).clamp(0, 1)
    z = nearest_within(analysis.fsq, z, values, SLACK * firmness)
    return Settled(Frames(rms, z[..., 1:], shape, features), initial_gains, condition, heard)


def nearest_within(fsq: Fsq, z: Tensor, centres: Tensor, slack: Tensor | float) -> Tensor:
    """`z`, moved to within `slack` steps of `centres`. The outer bins have no outer edge but a distant one."""
    low = torch.where(centres < fsq.step / 2 - fsq.outermost, -2 * fsq.outermost, centres - slack * fsq.step)
    high = torch.where(centres > fsq.outermost - fsq.step / 2, 2 * fsq.outermost, centres + slack * fsq.step)
    return z.clamp(low, high)


def rms_in_bin(rms: Tensor, value: Tensor) -> Tensor:
    """The RMS nearest to `rms` whose level is safely inside the bin of the token `value`."""
    low = (to_rms(value - STEP / 2) * _MARGIN).clamp_min(_QUIETEST)
    high = torch.where(value > 1 - STEP / 2, _LOUDEST, to_rms(value + STEP / 2) / _MARGIN)
    return rms.clamp(low, high)
