"""A learned mask on the short-time spectra of the pulses and of the noise, which gives them the texture of a voice.

As in Wavehax (Yoneyama et al., 2024), a two-dimensional network works on a spectrogram that already holds the
harmonics, so what it learns at one pitch and in one band serves for all.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import BLOCK, CORE_BINS
from lilac_codec.models.compact.analysis.layers import Tables, zeroed
from lilac_codec.models.compact.analysis.mdct import Mdct
from lilac_codec.models.compact.analysis.spectra import bin_power, box
from lilac_codec.models.compact.decoder.overlap import overlap_add
from lilac_codec.models.state import Carried, Slot, StreamState

WINDOWS = 2  # in a block; each is two blocks long, so pulses at 14.4 kHz and noise at 24 kHz share their bins
_POOLED = 4  # above the core band, so many bins count as one
BINS = CORE_BINS + (BLOCK - CORE_BINS) // _POOLED
# The network's pixel is one block by 4 bins, with those as channels: on a CPU that is far cheaper.
FOLD = 4
_PIXELS = BINS // FOLD
_INPUT_PLANES, _MASKS = 3 * WINDOWS + 2, 3
_DETAIL_BINS = 17  # 640 Hz, which holds a harmonic of any voice
_FLOOR = 1e-7  # of a bin's power; 16-bit rounding has a fifth of that


class Convolution(nn.Module):
    """On `[batch, blocks, pixels, channels]`: sees `before` past blocks, and a pixel to each side."""

    context = Carried()

    def __init__(self, inputs: int, outputs: int, before: int) -> None:
        super().__init__()
        self.before = before
        self.kernel = nn.Linear((before + 1) * 3 * inputs, outputs)  # a matrix, which the optimiser can precondition

    def forward(self, x: Tensor, state: StreamState) -> Tensor:
        x = state.window(self.context, x, self.before) if self.before else x
        kernel = self.kernel.weight.unflatten(1, (self.before + 1, 3, -1))
        return F.conv2d(x.movedim(-1, 1), kernel.movedim(-1, 1), self.kernel.bias, padding=(0, 1)).movedim(1, -1)


class Refiner(Tables):
    """Starts as the identity. Its output lags its input by two blocks."""

    pulse_window: Tensor
    noise_window: Tensor
    detail: Tensor
    pulse_context = Carried()
    noise_context = Carried()
    waiting_noise = Carried()
    waiting_features = Carried()
    overlap = Carried()

    def __init__(self, features: int, width: int, depth: int) -> None:
        """`features` is the width of the fill's hidden steps, each of which spans two blocks."""
        super().__init__()
        self.mdct = Mdct(BLOCK)
        self.by_pixel, self.by_block = nn.Linear(features, 2 * BINS), nn.Linear(features, 2 * width)
        self.by_block.weight.data.mul_(0.3)
        self.place = nn.Parameter(torch.zeros(_PIXELS, width))
        self.stem = Convolution(_INPUT_PLANES * FOLD, width, 0)
        self.layers = nn.ModuleList(Convolution(width, width, 1) for _ in range(depth))
        self.head = zeroed(width, _MASKS * WINDOWS * FOLD)
        self.set_tables(
            # Their squares overlap to one, and the pulses keep their power at the higher rate.
            pulse_window=torch.hann_window(2 * CORE_BINS) * (BLOCK / CORE_BINS / 1.5) ** 0.5,
            noise_window=torch.hann_window(2 * BLOCK) / 1.5**0.5,
            detail=torch.eye(BINS) - box(BINS, _DETAIL_BINS),
        )

    def forward(self, pulses: Tensor, noise: Tensor, hidden: Tensor, state: StreamState) -> Tensor:
        """`Synthesiser.sources` and hidden steps, `[batch, steps, features]`, to `[batch, frames, 8, 320]`."""
        blocks = pulses.shape[1] // CORE_BINS
        noise = state.queue(self.waiting_noise, self.mdct.inverse(noise, state), take=blocks * BLOCK)
        context = state.queue(self.waiting_features, self._context(hidden), take=blocks)
        if not blocks:
            return self.mdct(noise, state)
        beyond = 2 * state.final  # blocks of silence, so that windows cover the clip's end
        voiced = _spectra(F.pad(pulses, (0, beyond * CORE_BINS)), self.pulse_window, self.pulse_context, state)
        unvoiced = _spectra(F.pad(noise, (0, beyond * BLOCK)), self.noise_window, self.noise_context, state)
        gain, turn, noise_gain = self._masks(voiced, unvoiced, F.pad(context, (0, 0, 0, beyond)), state)
        gain, noise_gain = gain[..., :CORE_BINS].clamp(-4, 2).exp(), noise_gain.clamp(-4, 2).exp()
        noise_gain = torch.cat(
            [noise_gain[..., :CORE_BINS], noise_gain[..., CORE_BINS:].repeat_interleave(_POOLED, -1)], -1
        )
        voiced = voiced * torch.complex(gain * turn[..., :CORE_BINS].cos(), gain * turn[..., :CORE_BINS].sin())
        windows = torch.fft.irfft(unvoiced * noise_gain + F.pad(voiced, (0, BLOCK - CORE_BINS)), 2 * BLOCK)
        samples = overlap_add(state.window(self.overlap, windows * self.noise_window, 0, 3))
        return self.mdct(samples[:, : samples.shape[1] - beyond * BLOCK], state)

    def _context(self, hidden: Tensor) -> Tensor:
        """What the network is told for each block."""
        parts = [layer(hidden).unflatten(-1, (2, layer.out_features // 2)) for layer in (self.by_pixel, self.by_block)]
        return torch.cat(parts, -1).flatten(1, 2)

    def _masks(self, voiced: Tensor, unvoiced: Tensor, context: Tensor, state: StreamState) -> tuple[Tensor, ...]:
        """The pulses' log gain and turn of phase, and the noise's log gain; each `[batch, windows, 224]`."""
        return self._read(self._pixels(voiced, unvoiced, context, state), state)

    def _pixels(self, voiced: Tensor, unvoiced: Tensor, context: Tensor, state: StreamState) -> Tensor:
        by_pixel, by_block = context.split([BINS, self.head.in_features], -1)
        planes = [*self._planes(voiced.detach(), unvoiced.detach()), by_pixel]
        x = torch.cat([plane.unflatten(-1, (_PIXELS, FOLD)) for plane in planes], -1)
        return self.stem(x, state) + (self.place + by_block[:, :, None])

    def _read(self, x: Tensor, state: StreamState) -> tuple[Tensor, ...]:
        for layer in self.layers:
            x = x + layer(F.leaky_relu(x, 0.2), state)
        masks = self.head(F.leaky_relu(x, 0.2)).unflatten(-1, (_MASKS, WINDOWS, FOLD))
        return tuple(mask.flatten(3).flatten(1, 2) for mask in masks.permute(0, 1, 3, 4, 2, 5).unbind(2))

    def _planes(self, voiced: Tensor, unvoiced: Tensor) -> list[Tensor]:
        """What the network sees of the spectra, each `[batch, blocks, 224]`. None of it depends on the level."""
        pulse_power, noise_power = bin_power(voiced), bin_power(unvoiced) + _FLOOR
        top = noise_power[..., CORE_BINS:].unflatten(-1, (-1, _POOLED)).mean(-1)
        log = torch.cat([bin_power(voiced + unvoiced[..., :CORE_BINS]) + _FLOOR, top], -1).log()
        share = F.pad(pulse_power / (pulse_power + noise_power[..., :CORE_BINS]), (0, BINS - CORE_BINS))
        planes = [0.15 * (log - log[..., :CORE_BINS].mean(-1, keepdim=True)), 0.6 * log @ self.detail, 2 * share - 1]
        chance = (unvoiced.real * noise_power.rsqrt())[:, ::WINDOWS, :BINS]  # the noise's phase: a random number
        return [*(plane[:, index::WINDOWS] for plane in planes for index in range(WINDOWS)), 1.4 * chance]


def _spectra(samples: Tensor, window: Tensor, slot: Slot, state: StreamState) -> Tensor:
    """Complex `[batch, windows, bins]`: one window ends with each half block."""
    hop = len(window) // 4
    return torch.fft.rfft(state.window(slot, samples, 3 * hop).unfold(1, len(window), hop) * window)[..., :-1]
