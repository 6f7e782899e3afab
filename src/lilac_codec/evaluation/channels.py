"""What may happen to audio between a decoder and the next encoder."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass

import av
import numpy as np

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.signals import fit, resample, through_16_bits

NO_CHANNEL = "none"
_MP3_RATE = 44100
_MP3_KBPS = (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)  # all that MPEG-1 has
_USAGE = "use none, pcm16, a rate such as 48k, 44.1k or 16k, mp3[:KBPS], gain:DB or shift:SAMPLES, joined by +"


@dataclass(frozen=True)
class Channel:
    """Steps that are applied in order, each a kind and its amount."""

    name: str = NO_CHANNEL
    steps: tuple[tuple[str, float], ...] = ()

    @classmethod
    def parse(cls, text: str) -> Channel:
        """From a name such as `mp3:64` or `48k+pcm16`."""
        name = text.strip().lower()
        if name == NO_CHANNEL:
            return cls()
        return cls(name, tuple(_parse_step(step.strip()) for step in re.split(r"(?<!:)\+", name)))

    @property
    def delay(self) -> int:
        """How many samples longer, and later, the audio is after one pass."""
        return sum(int(amount) for kind, amount in self.steps if kind == "shift")

    def __call__(self, audio: np.ndarray, rate: int) -> np.ndarray:
        for kind, amount in self.steps:
            if kind == "pcm16":
                audio = through_16_bits(audio)
            elif kind == "rate":
                audio = fit(resample(resample(audio, rate, int(amount)), int(amount), rate), len(audio))
            elif kind == "mp3":
                coded = _through_mp3(resample(audio, rate, _MP3_RATE), int(amount))
                audio = fit(resample(coded, _MP3_RATE, rate), len(audio))
            elif kind == "gain":
                audio = np.clip(audio * np.float32(10 ** (amount / 20)), -1, 1)
            else:
                audio = np.pad(audio, (int(amount), 0))
        return audio


def _parse_step(step: str) -> tuple[str, float]:
    if step == "pcm16":
        return step, 0
    if match := re.fullmatch(r"(\d+(?:\.\d+)?)k(?:hz)?", step):
        return "rate", round(1000 * _within(step, float(match[1]), 4, 384, "kHz"))
    if match := re.fullmatch(r"mp3(?::(\d+)k?)?", step):
        kbps = int(match[1] or 128)
        if kbps not in _MP3_KBPS:
            raise EvaluationError(f"--via {step}: MP3 has no such rate; use one of {_MP3_KBPS} kb/s")
        return "mp3", kbps
    if match := re.fullmatch(r"gain:([-+]?\d*\.?\d+)(?:db)?", step):
        return "gain", _within(step, float(match[1]), -60, 60, "dB")
    if match := re.fullmatch(r"shift:([-+]?\d+)", step):
        return "shift", _within(step, int(match[1]), 1, 48000, "samples")
    raise EvaluationError(f"--via {step}: no such channel; {_USAGE}")


def _within(step: str, amount: float, low: int, high: int, unit: str) -> float:
    if not low <= amount <= high:
        raise EvaluationError(f"--via {step}: out of range; give {low} to {high} {unit}")
    return amount


def _through_mp3(audio: np.ndarray, kbps: int) -> np.ndarray:
    """A real file, whose header lets the reader take off the encoder's delay."""
    file = io.BytesIO()
    with av.open(file, "w", format="mp3") as output:
        stream = output.add_stream("libmp3lame", rate=_MP3_RATE, layout="mono", bit_rate=1000 * kbps)
        assert isinstance(stream, av.AudioStream)
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(audio[None]), format="fltp", layout="mono")
        frame.sample_rate, frame.pts = _MP3_RATE, 0
        output.mux([*stream.encode(frame), *stream.encode(None)])
    file.seek(0)
    with av.open(file, "r", format="mp3") as source:
        return np.concatenate([frame.to_ndarray()[0] for frame in source.decode(audio=0)])
