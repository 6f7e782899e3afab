"""Spectral losses. They compare power spectra, which need not come from samples: see `expected_power`."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.compact.analysis.constants import BIN_HZ, BLOCK, CORE_BINS, LAYOUT
from lilac_codec.models.compact.analysis.layers import Tables, shifted
from lilac_codec.models.compact.analysis.pitch import MID_PITCH_HZ
from lilac_codec.models.compact.analysis.spectra import hann, mel_bank, mel_points
from lilac_codec.models.compact.decoder.synthesiser import ENVELOPE_POINTS, PERIODIC_POINTS, PITCH_RANGE, Controls
from lilac_codec.search.distance import even_parts
from lilac_codec.training.compact.stft import power

FLOOR = 3e-5  # 45 dB under a crop's mean power
_TOP_BINS, _TOP_FLOOR = slice(240, None), 3e-7  # above 9 kHz the floor is lower, or 16 kHz audio would gain a hiss
_HIGH_BINS, _HIGH_FLOOR = slice(160, 310), 1e-6
_COLOUR_BINS = slice(2, 310)
_FINE_HOP, _FLICKER_BINS = 80, slice(46, 78)  # 3.3 ms; of that spectrum, 6.9 to 11.7 kHz
_PITCH_STEPS = 512
_CONTRAST_BANDS = 56  # of 64: up to 8.4 kHz
_PATCHES = (3, 4)  # of a crop, in time and in frequency
_SEGMENT_BLOCKS = 30  # 400 ms, about a syllable and a half


class SpectralLosses(Tables):
    """Audio and spectra are relative to each crop's RMS."""

    window: Tensor
    short_window: Tensor
    long_window: Tensor
    fine_window: Tensor
    bank: Tensor
    short_bank: Tensor
    thirds: Tensor
    envelope_bins: Tensor
    periodic_bins: Tensor
    combs: Tensor
    edge: Tensor  # the bins around the end of 16 kHz audio

    def __init__(self) -> None:
        super().__init__()
        hz = np.arange(BLOCK + 1) * BIN_HZ
        third = np.floor(3 * np.log2(np.maximum(hz, 1) / 150) + 0.5)
        self.set_tables(
            window=hann(2 * BLOCK),
            short_window=hann(256),
            long_window=hann(1024),
            fine_window=hann(2 * _FINE_HOP),
            bank=mel_bank(64, hz, 12400),
            short_bank=mel_bank(24, np.fft.rfftfreq(256, 1 / SAMPLE_RATE), 11000),
            thirds=torch.tensor(third[:, None] == np.arange(16)).float(),
            envelope_bins=mel_points(ENVELOPE_POINTS, hz, SAMPLE_RATE / 2),
            periodic_bins=mel_points(PERIODIC_POINTS, hz[:CORE_BINS], CORE_BINS * BIN_HZ),
            edge=torch.tensor((hz > 7000) & (hz < 8500)),
            combs=_harmonic_combs(hz[:CORE_BINS]),
        )

    def block_power(self, audio: Tensor) -> Tensor:
        """`[batch, blocks, 321]`, under windows centred on the blocks."""
        return power(F.pad(audio, (BLOCK // 2, BLOCK // 2)), self.window, BLOCK)

    def expected_power(self, controls: Controls, pitch: Tensor) -> Tensor:
        """What `block_power` of the synthesiser's output would be on average, at a fraction of the cost."""
        low, high = PITCH_RANGE
        comb = self.combs[((pitch.clamp(low, high) - low) / (high - low) * (_PITCH_STEPS - 1)).round().long()]
        ripple = F.pad(controls.periodic @ self.periodic_bins * comb, (0, BLOCK + 1 - CORE_BINS)) + 1
        blocks = (2 * controls.envelope @ self.envelope_bins).exp() * ripple
        before, now, after = shifted(F.pad(blocks, (0, 0, 1, 1)), 3)
        return torch.add(now, before + after, alpha=0.1) / 1.2  # the synthesis and analysis windows overlap

    def envelope(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """From two `block_power`s: the mel distance, and how badly band envelopes follow each other in time."""
        top, target_top = ((blocks[..., _TOP_BINS].mean(-1) + _TOP_FLOOR).log() for blocks in (prediction, target))
        distance = _distance(prediction @ self.bank, target @ self.bank) + 0.015 * F.l1_loss(top, target_top)
        a, b = ((blocks @ self.thirds + 1e-3).sqrt().transpose(1, 2) for blocks in (prediction, target))
        a, b = (bands.unfold(2, min(_SEGMENT_BLOCKS, bands.shape[2]), 10) for bands in (a, b))
        loudness = b.square().mean((1, 3))
        weight = loudness / (loudness + 0.3)  # pauses do not count
        a, b = a - a.mean(-1, keepdim=True), b - b.mean(-1, keepdim=True)
        correlation = (a * b).sum(-1) * ((a.square().sum(-1) + 1e-3) * (b.square().sum(-1) + 1e-3)).rsqrt()
        return distance, (weight * (1 - correlation.mean(1))).sum() / (weight.sum() + 1e-3)

    def bandwidth(self, prediction: Tensor, target: Tensor) -> Tensor:
        """From two `block_power`s: the error of the long-term spectrum above 6 kHz, where mel bands are too wide."""
        a, b = (blocks[..., _HIGH_BINS].mean(1).unflatten(-1, (-1, 6)).mean(-1) for blocks in (prediction, target))
        return F.l1_loss((a + _HIGH_FLOOR).log(), (b + _HIGH_FLOOR).log())

    def colour(self, prediction: Tensor, target: Tensor) -> Tensor:
        """From two `block_power`s: the error of the long-term spectrum that all the crops share.

        A fixed ripple or notch costs little in a distance, and passes for contrast.
        """
        a, b = (F.avg_pool1d(blocks[..., _COLOUR_BINS].mean(1), 3, 2) + _HIGH_FLOOR for blocks in (prediction, target))
        return (a / b).log().clamp(-2, 2).mean(0).square().mean()

    def contrast(self, prediction: Tensor, target: Tensor) -> Tensor:
        """From two `block_power`s: the error in how rough the mel spectrogram is, across bands and across time.

        A distance rewards blurring whatever the tokens leave open, and blurred speech sounds muffled.
        """
        a, b = (_roughness(self._log_mel(blocks)) for blocks in (prediction, target))
        return F.l1_loss(a, b)

    def formants(self, prediction: Tensor, target: Tensor, depth: float = 1.0) -> Tensor:
        """From two `block_power`s: the error in how far the peaks and valleys of speech move about their means.

        Unlike `contrast`, a fixed ripple cannot satisfy it.
        """
        weight = _speaking(target)
        a, b = (_movement(self._log_mel(blocks), weight) for blocks in (prediction, target))
        return F.l1_loss(a, depth * b)

    def placement(self, prediction: Tensor, target: Tensor) -> Tensor:
        """From two `block_power`s: how badly the peaks and valleys of speech correlate, however deep they are.

        `formants` is met as well by peaks in the wrong places, and a distance would flatten the right ones.
        """
        weight = _speaking(target)
        a, b = (_peaks(weight * self._log_mel(blocks)) for blocks in (prediction, target))
        return 1 - (_patch_means(a * b) / (_patch_rms(a) * _patch_rms(b))).mean()

    def detail(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """From samples: the mel distance under short windows, and the error of the harmonics below 3 kHz."""
        onsets = _distance(*(power(audio, self.short_window, 128) @ self.short_bank for audio in (prediction, target)))
        a, b = ((power(audio, self.long_window, 512)[..., :128] + 1e-4).sqrt().sqrt() for audio in (prediction, target))
        return onsets, F.mse_loss(a, b)

    def imprint(self, prediction: Tensor, target: Tensor) -> Tensor:
        """From samples: the square of the error that all frames share, at each place in a frame's spectrogram.

        A pattern that repeats with the frames passes for contrast, and shows as stripes. Only products of different
        crops' errors count, so on average chance costs nothing.
        """
        errors = _frame_error(self._fine_power(prediction), self._fine_power(target))
        pairs = max(1, len(errors) * (len(errors) - 1))
        return (errors.sum(0).square() - errors.square().sum(0)).mean() / pairs

    def flicker(self, envelope: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
        """The square of two patterns that `imprint` is slow to find, in each crop by itself.

        One is a `Controls.envelope` that alternates from block to block. The other repeats with the frames in the
        samples' top band, which few crops have.
        """
        tops = (F.avg_pool1d(self._fine_power(audio)[..., _FLICKER_BINS], 8) for audio in (prediction, target))
        patterns = envelope.unflatten(1, (-1, 2)).mean(1), _frame_error(*tops)
        return torch.stack([pattern.var(1, correction=0).mean() for pattern in patterns]).sum()

    def _fine_power(self, audio: Tensor) -> Tensor:
        return power(F.pad(audio, (_FINE_HOP // 2,) * 2), self.fine_window, _FINE_HOP) + _TOP_FLOOR

    def _log_mel(self, blocks: Tensor) -> Tensor:
        return (blocks @ self.bank[:, :_CONTRAST_BANDS] + FLOOR).log()


def _distance(prediction: Tensor, target: Tensor) -> Tensor:
    """Logarithms for the shape, and a loudness-like power law for the strong parts."""
    a, b = (prediction + FLOOR).log(), (target + FLOOR).log()
    loudness = (0.2 * a).exp() - (0.2 * b).exp()
    return 0.12 * F.l1_loss(a, b) + loudness.abs().mean() + 5 * loudness.square().mean()


def _frame_error(prediction: Tensor, target: Tensor) -> Tensor:
    """Two `_fine_power`s to their log ratio in each crop's mean frame, `[batch, windows, bins]`."""
    return (prediction / target).log().clamp(-4, 4).unflatten(1, (-1, LAYOUT.frame_size // _FINE_HOP)).mean(1)


def _roughness(log_mel: Tensor) -> Tensor:
    """`[batch, blocks, bands]` to the RMS of its detail across each axis, in patches of 16 blocks and 14 bands."""
    image = log_mel[:, None]

    def mean(blocks: int, bands: int) -> Tensor:
        return F.avg_pool2d(image, (blocks, bands), 1, (blocks // 2, bands // 2), count_include_pad=False)

    details = torch.cat([mean(3, 1) - mean(3, 9), mean(1, 3) - mean(5, 3)], 1)
    return (F.avg_pool2d(details.square(), (16, 14)) + 1e-3).sqrt()


def _speaking(blocks: Tensor) -> Tensor:
    """`[batch, blocks, 1]`: weights under which pauses do not count."""
    loudness = blocks[..., :CORE_BINS].mean(-1, keepdim=True)
    return loudness / (loudness + 0.1)


def _movement(log_mel: Tensor, weight: Tensor) -> Tensor:
    """`[batch, blocks, bands]` to the RMS of its `_peaks`, less each band's mean in time."""
    mean = (weight * log_mel).sum(1, keepdim=True) / (weight.sum(1, keepdim=True) + 1e-3)
    return _patch_rms(_peaks(weight * (log_mel - mean)))


def _peaks(log_mel: Tensor) -> Tensor:
    """`[batch, blocks, bands]` to its detail across bands, at two scales."""
    image = F.avg_pool2d(log_mel[:, None], (3, 1), 1)[:, 0]  # noise flickers from block to block
    fine, middle, broad = (F.avg_pool1d(image, width, 1, width // 2, count_include_pad=False) for width in (3, 9, 21))
    return torch.stack([fine - middle, middle - broad], 1)


def _patch_rms(peaks: Tensor) -> Tensor:
    return (_patch_means(peaks.square()) + 1e-3).sqrt()


def _patch_means(image: Tensor) -> Tensor:
    rows, columns = (even_parts(size, parts).to(image) for size, parts in zip(image.shape[-2:], _PATCHES, strict=True))
    return rows.T @ image @ columns


def _harmonic_combs(hz: np.ndarray) -> Tensor:
    """`[pitches, bins]`: how far a unit pulse train's power lies above flat. A bell stands for the window's lobe."""
    pitch = MID_PITCH_HZ * 2 ** np.linspace(*PITCH_RANGE, _PITCH_STEPS)[:, None]
    width = np.hypot(0.6 * BIN_HZ, 0.006 * hz)  # a pitch that moves smears the high harmonics
    nearest = np.round(hz / pitch)
    harmonics = [nearest + offset for offset in range(-3, 4)]
    bells = sum((number > 0) * np.exp(-0.5 * ((hz - number * pitch) / width) ** 2) for number in harmonics)
    return torch.tensor(0.997 * (bells * pitch / (width * np.sqrt(2 * np.pi)) - 1))
