"""What the search tries in place of a frame. Spectra are `[batch, variants, 8, 320]`."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import BIN_HZ, BLOCK, BLOCKS, DITHER
from lilac_codec.models.compact.analysis.gains import TILES, frame_rms
from lilac_codec.models.compact.analysis.pitch import BINS, LAG_BLOCKS, MID_PITCH_HZ
from lilac_codec.models.compact.analysis.pitch_code import to_octaves
from lilac_codec.models.compact.decoder.headroom import floored, limited, peak_bounds
from lilac_codec.models.compact.decoder.projection import rms_in_bin
from lilac_codec.models.state import StreamState

_ITSELF, _LAST, _TURNED_DOWN = range(3)  # the order of `_starts`
_TURNED_DOWN_PEAK = 0.65
_TONE_BIN = 300  # 11.3 kHz, where no feature of the analysis listens


class Variant(NamedTuple):
    price: float  # by how much it must fit better than the frame as it is, for what it does to the sound
    limit: float = 0.7  # on its samples
    floor: float = 0  # of its tiles, in nepers over the dither
    jitter: float = 0  # their deviation, in nepers
    start: int = _ITSELF
    # Where the pitch tracker listens, these shares of the amplitude become noise, and pulses at the tokens' pitch.
    noise: float = 0
    pulses: float = 0
    detune: float = 0  # the deviation of that pitch, in octaves
    glide: float = 0  # and of its rise over half the frame
    first: int = 0  # they fill the blocks from this one
    stop: int = BLOCKS - LAG_BLOCKS  # up to this one; the rest count towards the next frame's pitch


RESHAPED = (
    Variant(0.01, limit=0.85, floor=-0.5),
    Variant(0.05),
    Variant(0.06, limit=0.5, floor=0.3),
    Variant(0.12, limit=0.8, floor=-0.3, jitter=0.15),
    Variant(0.2, limit=0.6, floor=1.2),  # carriers that are far out leave the rest of a faint tile fainter still
    Variant(0.3, limit=1.5, floor=-1, start=_TURNED_DOWN),
)
# A pitch that the tracker mishears calls for extreme gains, and one that it doubts moves with rounding.
REVOICED = (
    Variant(0.2, pulses=0.98, stop=4),
    Variant(0.25, pulses=0.98, detune=0.15, glide=0.3, stop=3),
    Variant(0.26, limit=0.8, floor=-0.3, noise=0.3),
    Variant(0.27, limit=0.9, start=_LAST),
    Variant(0.28, limit=0.6, floor=0.3, noise=1, stop=BLOCKS),
    Variant(0.3, floor=-1, pulses=0.98, detune=0.7, first=2),
    Variant(0.31, floor=-1, pulses=0.98, detune=0.7, first=2),
)
VARIANTS = (Variant(0, limit=1e3, floor=-1e3), *RESHAPED, *REVOICED)  # the first is the frame as it is


def varied(analysis: CompactAnalysis, frame: Tensor, last: Tensor, values: Tensor, noise: Tensor) -> Tensor:
    """The `VARIANTS` of `frame`, which follows `last`. `noise`, `[variants, 8, 320]`, is all the chance in them."""
    split, device = analysis.split, frame.device
    each = dict(zip(Variant._fields, frame.new_tensor(VARIANTS).T[..., None], strict=True))  # `[variants, 1]`
    spectra = _starts(analysis, frame, last, values)[:, each["start"][:, 0].long()]

    ramp = torch.linspace(-1, 1, BLOCKS * BINS, device=device)
    detune, glide, phase = noise[:, :3, -1:].unbind(1)
    pitch = to_octaves(values[..., 1:3]) + each["detune"] * detune + each["glide"] * glide * ramp
    added = each["noise"][..., None] * noise + each["pulses"][..., None] * _pulses(analysis, pitch, phase)
    # They are white in the shape, which is what the tracker hears.
    added = split.scaled(added, (split.log_tiles(frame) - split.log_tiles(split(frame)[2])).exp())
    kept = (1 - each["noise"].square() - each["pulses"].square()).sqrt()[..., None]
    blocks, bins = torch.arange(BLOCKS, device=device), torch.arange(BLOCK, device=device)
    where = ((blocks >= each["first"]) & (blocks < each["stop"]))[..., None] & (bins > 0) & (bins < BINS)
    spectra = torch.where(where, kept * spectra + added, spectra)

    tiles = split.log_tiles(spectra)
    change = floored(split, tiles, math.log(DITHER) + each["floor"]) - tiles + each["jitter"] * noise[:, 3, -TILES:]
    return limited(analysis.mdct, split.scaled(spectra, change.exp()), each["limit"])


def _starts(analysis: CompactAnalysis, frame: Tensor, last: Tensor, values: Tensor) -> Tensor:
    # In a steady sound, the search goes on from where it got to. A stream's first frame follows zeros.
    last = last + 1e-3 * frame
    last = last * (frame_rms(frame) / frame_rms(last))[..., None]
    # Unlike clipping, turning down leaves the gains and the shape as they are. A tone keeps the level up.
    is_tone = torch.arange(BLOCK, device=frame.device) == _TONE_BIN
    quiet = frame.masked_fill(is_tone, 0)
    peak = peak_bounds(analysis.mdct, quiet).abs().amax(-1, keepdim=True)
    quiet = quiet * (_TURNED_DOWN_PEAK / peak).clamp_max(1)[..., None]
    lacking = rms_in_bin(torch.zeros_like(peak), values[..., :1]).square() - frame_rms(quiet).square()
    return torch.cat([frame, last, torch.where(is_tone, (BLOCK * lacking.relu()).sqrt()[..., None], quiet)], 1)


def _pulses(analysis: CompactAnalysis, pitch: Tensor, phase: Tensor) -> Tensor:
    """Of unit power where the tracker listens, from a pitch in octaves for each of its samples."""
    period = 2 * BINS * BIN_HZ / (MID_PITCH_HZ * torch.exp2(pitch))
    turns = (1 / period).cumsum(-1) + phase
    angle = math.pi * period * (turns - turns.round()).abs() + 1e-6
    spectrum = analysis.reader.tracker.mdct((period.sqrt() * angle.sin() / angle).flatten(0, 1), StreamState())
    return F.pad(spectrum.reshape(*pitch.shape[:2], BLOCKS, BINS), (0, BLOCK - BINS))
