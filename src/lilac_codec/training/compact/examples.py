"""Training crops: speech with new voices, rooms and channels, and a little of what is not speech."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import parselmouth
import soxr
import torch
from scipy import signal
from torch import Tensor

from lilac_codec.evaluation.signals import fit
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.compact.analysis.constants import BLOCK, LAYOUT

if TYPE_CHECKING:
    from lilac_codec.training.corpus import Corpus

_TELEPHONE = signal.ellip(6, 0.5, 70, (300, 3400), "bandpass", fs=SAMPLE_RATE, output="sos")


def voice(corpus: Corpus, rng: np.random.Generator, samples: int, changed: float = 0.5) -> np.ndarray:
    """A crop. The share `changed` is played faster or slower, which makes another speaker of it."""
    if rng.random() < 1 - changed:
        return corpus.crop(rng, samples)
    speed = rng.integers(44, 56) / 50
    crop = corpus.crop(rng, int(samples * speed) + 8)
    return soxr.resample(crop, SAMPLE_RATE * speed, SAMPLE_RATE, "MQ")[:samples]


def narrowed(audio: np.ndarray) -> np.ndarray:
    """`audio` by way of 16 kHz, so that the top band follows from the tokens and not from who speaks."""
    return fit(soxr.resample(soxr.resample(audio, SAMPLE_RATE, 16000), 16000, SAMPLE_RATE), len(audio))


def recorded(audio: np.ndarray, rng: np.random.Generator, noisy: float, reverberant: float) -> np.ndarray:
    """`audio` as another microphone, room or line would give it, at another level."""
    if rng.random() < 0.3:
        tilt = rng.uniform(-0.5, 0.5)
        audio = signal.lfilter([1.0, tilt], [1 + tilt], audio)
    if rng.random() < reverberant:
        audio = signal.fftconvolve(audio, _room(rng))[: len(audio)]
    if rng.random() < noisy:
        audio = audio + _noise(rng, len(audio)) * audio.std() * _decibels(rng.uniform(-35, -5))
    if rng.random() < 0.09:
        audio = signal.sosfilt(_TELEPHONE, audio)
    if rng.random() < 0.02:  # an edit, or the end of a clip: digital silence
        audio = audio * ((np.arange(len(audio)) < rng.integers(len(audio))) == (rng.random() < 0.5))
    faint = rng.choice([0.0, rng.uniform(5, 25), rng.uniform(25, 55)], p=[0.85, 0.13, 0.02])
    gain = min(_decibels(rng.normal(0, 4) - faint), 1 / max(np.abs(audio).max(), 1e-9))
    return (audio * gain).astype(np.float32)


def not_speech(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Silence, noise, notes, sweeps, square waves or clicks: the fill must stay calm on whatever comes."""
    seconds = np.arange(samples) / SAMPLE_RATE
    kind = rng.integers(6)
    if kind == 0:
        return np.zeros(samples, np.float32)
    if kind == 1:
        audio = _noise(rng, samples)
    elif kind == 2:
        audio = np.zeros(samples)
        for _ in range(rng.integers(1, 5)):
            since = np.maximum(seconds - rng.uniform(-1, 1), 0)
            audio += np.sin(2 * np.pi * 2 ** rng.uniform(5.5, 13.4) * since) * np.exp(-since * rng.exponential(1))
    elif kind == 3:
        audio = signal.chirp(seconds, 2 ** rng.uniform(5, 13.5), seconds[-1], 2 ** rng.uniform(5, 13.5), "logarithmic")
    elif kind == 4:
        audio = signal.square(2 * np.pi * 2 ** rng.uniform(5, 12) * seconds)
    else:
        audio = 1.0 * (np.arange(samples) % int(2 ** rng.uniform(8, 15)) == 100)
    return (audio * _decibels(-60 * rng.random() ** 2) / max(np.abs(audio).max(), 1e-9)).astype(np.float32)


def extreme(rng: np.random.Generator, samples: int) -> np.ndarray:
    """A tone or a square wave at one end of 16 bits: the signals whose tokens are hardest to fit."""
    phase = 2 * np.pi * (np.arange(samples) / SAMPLE_RATE + rng.random())
    if rng.random() < 0.6:
        audio = signal.square(phase * 2 ** (2 + 10 * rng.random() ** 2.5))
    else:
        audio = np.sin(phase * 2 ** rng.uniform(4, 13.5))
    return (audio * (1 if rng.random() < 0.65 else _decibels(rng.uniform(-60, -35)))).astype(np.float32)


def faint_tone(rng: np.random.Generator, samples: int) -> np.ndarray:
    """A sine that the tracker takes for a voice. Rounding moves its tokens unless the decode's pitch is plain."""
    phase = 2 * np.pi * (np.arange(samples) / SAMPLE_RATE + rng.random())
    return (np.sin(phase * 2 ** rng.uniform(6.5, 9.5)) * _decibels(rng.uniform(-62, -28))).astype(np.float32)


def generated(tokens: Tensor) -> Tensor:
    """Tokens, `[batch, frames, 20]`, as an editor, a language model or a batch's padding might leave them."""
    batch, frames, _ = tokens.shape
    random = torch.randint_like(tokens, LAYOUT.levels)
    chance = torch.rand(batch, frames, 1, device=tokens.device)
    noisy = torch.where(torch.rand(tokens.shape, device=tokens.device) < chance**2, random, tokens)
    spliced = torch.where(chance < 0.3, tokens.flip(1), noisy)
    padding = torch.arange(frames, device=tokens.device)[:, None] >= frames * (0.7 + chance[:, :1])
    return torch.where(padding, 0, spliced)


def praat_pitch(audio: np.ndarray) -> np.ndarray:
    """Hz at the centre of each block, by Praat's autocorrelation method; 0 where unvoiced."""
    centres = (np.arange(len(audio) // BLOCK) + 0.5) * BLOCK / SAMPLE_RATE
    low_band = parselmouth.Sound(soxr.resample(audio, SAMPLE_RATE, 4000).astype(np.float64), 4000)
    track = low_band.to_pitch_ac(time_step=BLOCK / SAMPLE_RATE, pitch_floor=55, pitch_ceiling=560)
    hz, times = track.selected_array["frequency"], track.xs()
    voiced = np.interp(centres, times, hz > 0, left=0, right=0) > 0.5
    # Praat finds a high pitch in fricatives: drop blocks with little energy below 1 kHz, and far outliers.
    energy = np.abs(np.fft.rfft(audio.reshape(-1, BLOCK) * np.hanning(BLOCK))) ** 2 + 1e-12
    voiced &= energy[:, 1:14].sum(1) > 0.03 * energy.sum(1)
    if voiced.sum() < 3:
        return np.zeros(len(centres), np.float32)
    hz = np.interp(centres, times[hz > 0], hz[hz > 0])
    return np.where(voiced & (np.abs(np.log2(hz / np.median(hz[voiced]))) < 0.85), hz, 0).astype(np.float32)


def _decibels(gain: float) -> float:
    return 10 ** (gain / 20)


def _noise(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Of unit power, between white and brown; half of the time with nothing above 8 kHz."""
    noise = signal.lfilter([1.0], [1.0, -(1 - rng.random() ** 3) * 0.99], rng.standard_normal(samples))
    if rng.random() < 0.5:
        noise = np.resize(soxr.resample(noise, 16000, SAMPLE_RATE), samples)
    return noise / noise.std()


def _room(rng: np.random.Generator) -> np.ndarray:
    samples = int(rng.uniform(0.15, 0.8) * SAMPLE_RATE)  # the time to fall by 60 dB
    tail = rng.standard_normal(samples) * 1e-3 ** (np.arange(samples) / samples)
    response = np.concatenate([[1.0], np.zeros(100), tail / np.linalg.norm(tail) * _decibels(rng.uniform(-12, 0))])
    return response / np.linalg.norm(response)
