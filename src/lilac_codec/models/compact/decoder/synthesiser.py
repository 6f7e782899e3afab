"""A source-filter synthesiser: pulses through a minimum-phase filter, plus shaped noise, as an MDCT spectrum."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.compact.analysis.constants import BIN_HZ, BLOCK, BLOCKS, CORE_BINS
from lilac_codec.models.compact.analysis.gains import GainSplit
from lilac_codec.models.compact.analysis.layers import Tables
from lilac_codec.models.compact.analysis.mdct import Mdct
from lilac_codec.models.compact.analysis.pitch import MID_PITCH_HZ
from lilac_codec.models.compact.analysis.spectra import mel_points
from lilac_codec.models.compact.decoder.overlap import overlap_add
from lilac_codec.models.state import Carried, StreamState

ENVELOPE_POINTS, PERIODIC_POINTS = 64, 12
CONTROLS = ENVELOPE_POINTS + PERIODIC_POINTS + 2
PITCH_CONTROL = CONTROLS - 2
PITCH_RANGE = (-1.75, 2.0)  # octaves

# Only the core band is voiced, so pulses are made and filtered at its rate, 14.4 kHz.
_HOP, _FFT = CORE_BINS, 4 * CORE_BINS
_TOP_HZ = CORE_BINS * BIN_HZ
_TURN = 2**32  # phase is summed in integers, which are exact however long the stream
NOISE_FRAMES = 23  # in the loop; a seed chooses the first


class Controls(NamedTuple):
    """Each is `[batch, blocks, ...]`."""

    envelope: Tensor  # log amplitude at mel-spaced points
    periodic: Tensor  # the share of the power that is pulses, at mel-spaced points
    pitch: Tensor  # octaves
    voicing: Tensor  # logit


def read_controls(raw: Tensor) -> Controls:
    envelope, periodic, pitch, voicing = raw.split([ENVELOPE_POINTS, PERIODIC_POINTS, 1, 1], -1)
    share = (2 * periodic + 2).sigmoid() * (4 * voicing + 1).sigmoid()
    return Controls((2 * envelope - 5.5).clamp(-14, 3), share, pitch[..., 0], 2 * voicing[..., 0])


class Synthesiser(Tables):
    noise: Tensor
    window: Tensor
    ramp: Tensor
    envelope_bins: Tensor
    periodic_bins: Tensor
    envelope_filter: Tensor
    periodic_filter: Tensor
    phase_filter: Tensor
    context = Carried()
    waiting_noise = Carried()
    overlap = Carried()
    phase = Carried()
    noise_block = Carried()

    def __init__(self) -> None:
        super().__init__()
        self.mdct = Mdct(_HOP)
        bins, filter_bins = (np.arange(BLOCK) + 0.5) * BIN_HZ, np.linspace(0, _TOP_HZ, _FFT // 2 + 1)
        envelope_filter = mel_points(ENVELOPE_POINTS, filter_bins, SAMPLE_RATE / 2)
        causal = torch.tensor([1.0] + [2.0] * (_FFT // 2 - 1) + [1.0] + [0.0] * (_FFT // 2 - 1))
        self.set_tables(
            window=torch.hann_window(2 * _HOP),
            ramp=(torch.arange(_HOP) + 0.5) / _HOP,
            envelope_bins=mel_points(ENVELOPE_POINTS, bins, SAMPLE_RATE / 2),
            periodic_bins=mel_points(PERIODIC_POINTS, bins, _TOP_HZ) * (torch.arange(BLOCK) < CORE_BINS),
            envelope_filter=envelope_filter,
            periodic_filter=mel_points(PERIODIC_POINTS, filter_bins, _TOP_HZ),
            phase_filter=torch.fft.rfft(torch.fft.irfft(envelope_filter) * causal).imag,
        )
        self.register_buffer("noise", with_unit_tiles(torch.randn(NOISE_FRAMES, BLOCKS, BLOCK)))

    def forward(self, raw: Tensor, state: StreamState) -> Tensor:
        """`[batch, blocks, CONTROLS]` to `[batch, frames, 8, 320]`: the plain sum of the sources."""
        pulses, noise = self.sources(raw, state)
        voiced = self.mdct(pulses, state)
        frames = voiced.shape[1]
        noise = state.queue(self.waiting_noise, noise, take=frames * BLOCKS).unflatten(1, (frames, BLOCKS))
        return F.pad(voiced[..., 1:], (1, BLOCK - CORE_BINS)) + noise

    def sources(self, raw: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        """The filtered pulses, as samples at 14.4 kHz that lag by two blocks, and the noise, `[batch, blocks, 320]`."""
        controls, loop = read_controls(raw), self.noise.flatten(0, 1)
        aperiodic = (1.0001 - controls.periodic @ self.periodic_bins).sqrt()
        blocks = state.get(self.noise_block, 0) + torch.arange(raw.shape[1] + 1, device=raw.device).expand(len(raw), -1)
        state[self.noise_block] = blocks[:, -1:]
        places = (blocks + state.seed % NOISE_FRAMES * BLOCKS) % len(loop)
        amplitude = (controls.envelope @ self.envelope_bins).exp() * aperiodic
        return self._voiced(raw, state), amplitude * loop[places[:, :-1]]

    def _voiced(self, raw: Tensor, state: StreamState) -> Tensor:
        """`[batch, samples]` at 14.4 kHz: each block filters the pulses under a Hann window around its centre."""
        context = state.window(self.context, raw, 1, 1)
        if context.shape[1] == 2:
            return raw.new_zeros(len(raw), 0)
        controls = read_controls(context[:, 1:-1])
        pulses = self._pulses(context[..., PITCH_CONTROL].detach(), state).unfold(1, 2 * _HOP, _HOP)
        source = torch.fft.rfft(F.pad(pulses * self.window, (_HOP // 2, 3 * _HOP // 2)))
        amplitude = (controls.envelope @ self.envelope_filter).exp()
        amplitude = amplitude * (controls.periodic @ self.periodic_filter + 1e-6).sqrt()
        phase = controls.envelope @ self.phase_filter
        filtered = torch.fft.irfft(source * torch.complex(amplitude * phase.cos(), amplitude * phase.sin()))
        # A block's output spans the block before it, itself and two more.
        return overlap_add(state.window(self.overlap, filtered, 2, 1))

    def _pulses(self, pitch: Tensor, state: StreamState) -> Tensor:
        """A band-limited pulse train of flat unit power, from the first block's centre to the last one's."""
        turns = (MID_PITCH_HZ * _HOP / (2 * _TOP_HZ)) * torch.exp2(pitch.clamp(*PITCH_RANGE))  # in a block
        start, rise = turns[:, :-1, None], turns.diff(dim=1)[..., None]
        advance = ((start + rise / 2) * _TURN).long()
        origin = (advance.cumsum(1) - advance + state.get(self.phase, 0)) % _TURN
        state[self.phase] = origin[:, -1:]
        phase = origin / _TURN + (start + rise / 2 * self.ramp) * self.ramp
        half_angle = math.pi * (phase - phase.round())
        half_angle = torch.where(half_angle.abs() < 1e-6, 1e-6, half_angle)
        # The sum of `count` harmonics in closed form; the topmost fades in, so that a glide makes no click.
        count = (0.495 * _HOP) / (start + rise * self.ramp)
        whole = count.floor()
        below, fading = torch.sin((2 * whole - 1) * half_angle), torch.sin((2 * whole + 1) * half_angle)
        comb = torch.lerp(below, fading, count - whole) / (2 * half_angle.sin()) - 0.5
        return (comb * (2 / count).sqrt()).flatten(1)


def with_unit_tiles(noise: Tensor) -> Tensor:
    """`[frames, 8, 320]` with exactly unit power in each tile, so that chance does not move the gains."""
    split = GainSplit()
    return F.pad(split.scaled(noise, split.tile_power(noise).rsqrt())[..., 1:], (1, 0))
