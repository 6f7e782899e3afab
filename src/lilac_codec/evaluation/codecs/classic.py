"""Codec 2 and Opus, for which a token is one byte of a frame, and the low-pass anchors."""

from __future__ import annotations

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.identity import digest, file_digest
from lilac_codec.evaluation.signals import fit, from_pcm16, low_pass, to_pcm16

# The bits of a frame's fields, as codec2.c packs them. 700C: two stages of the spectrum, energy, and pitch. 1200: twice
# voicing and joint pitch and energy, then three stages of the spectrum, and a spare bit.
CODEC2_FIELDS = {"700c": (9, 9, 4, 6), "1200": (2, 8, 2, 8, 9, 9, 9, 1)}


@dataclass(frozen=True)
class Packets:
    """A coded clip, with what a container would note: its length, and the samples of delay before it."""

    payloads: list[bytes]
    samples: int
    delay: int

    def trim(self, decoded: np.ndarray) -> np.ndarray:
        return fit(decoded[self.delay :], self.samples)


class LowPass:
    """No codec, but a known loss to compare codecs with."""

    sample_rate = 48000

    def __init__(self, kilohertz: float) -> None:
        self.identity = self._hertz = 1000 * kilohertz

    def encode(self, audio: np.ndarray) -> np.ndarray:
        return low_pass(audio, self.sample_rate, self._hertz)

    def decode(self, encoded: np.ndarray) -> np.ndarray:
        return encoded

    def tokens(self, encoded: np.ndarray) -> None:
        return None


class _PacketCodec:
    def tokens(self, encoded: Packets) -> np.ma.MaskedArray:
        """`[bytes, frames]`, masked beyond the end of each packet."""
        sizes = np.array([len(payload) for payload in encoded.payloads])
        present = np.arange(sizes.max()) < sizes[:, None]
        table = np.zeros(present.shape, np.uint8)
        table[present] = np.frombuffer(b"".join(encoded.payloads), np.uint8)
        return np.ma.array(table.T, mask=~present.T)


class Codec2(_PacketCodec):
    """Through its reference programs, `c2enc` and `c2dec`."""

    sample_rate = 8000
    _FRAME = 320
    # Codec 2 keeps no phase, so these are the lags, in samples, at which STOI peaks on development speech.
    _DELAYS = (("700c", 240), ("1200", 160))

    def __init__(self, mode: str) -> None:
        programs = [shutil.which(name) for name in ("c2enc", "c2dec")]
        if not all(programs):
            raise EvaluationError("c2enc and c2dec are not on the PATH; install Codec 2 (apt or brew install codec2)")
        self._encoder, self._decoder = map(str, programs)
        self._mode = mode.upper()
        self.field_bits = CODEC2_FIELDS[mode]
        self._frame_bits = sum(self.field_bits)
        self._lag = dict(self._DELAYS)[mode]
        self.bitrate = self._frame_bits * self.sample_rate / self._FRAME
        self.identity = digest(mode, self._lag, file_digest(Path(self._encoder)))

    def encode(self, audio: np.ndarray) -> Packets:
        frames = -(-(len(audio) + self._lag) // self._FRAME)
        data = self._run(self._encoder, to_pcm16(fit(audio, frames * self._FRAME)).tobytes())
        size = -(-self._frame_bits // 8)
        return Packets([data[start : start + size] for start in range(0, len(data), size)], len(audio), self._lag)

    def decode(self, encoded: Packets) -> np.ndarray:
        return encoded.trim(from_pcm16(np.frombuffer(self._run(self._decoder, b"".join(encoded.payloads)), np.int16)))

    def bits(self, encoded: Packets) -> int:
        return self._frame_bits * len(encoded.payloads)

    def _run(self, program: str, data: bytes) -> bytes:
        done = subprocess.run([program, self._mode, "-", "-"], input=data, capture_output=True)
        if done.returncode or not done.stdout:
            cause = done.stderr.decode(errors="replace").strip()[:200]
            raise EvaluationError(f"{program} failed ({cause}); install Codec 2 1.0 or later")
        return done.stdout


class Opus(_PacketCodec):
    """PyAV's libopus, set as `opusenc --bitrate` sets it: variable rate, 20 ms frames, full complexity."""

    sample_rate = 48000
    codebook_size = 256

    def __init__(self, kbps: float) -> None:
        if "libopus" not in av.codecs_available:
            raise EvaluationError("this PyAV has no libopus; install its wheel with pip install --only-binary av av")
        self.bitrate = round(1000 * kbps)
        self.identity = digest(self.bitrate, av.__version__)

    def encode(self, audio: np.ndarray) -> Packets:
        encoder = self._context(av.Codec("libopus", "w"))
        encoder.format, encoder.bit_rate = av.AudioFormat("flt"), self.bitrate
        frame = av.AudioFrame.from_ndarray(audio[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = self.sample_rate, 0
        packets = [*encoder.encode(frame), *encoder.encode(None)]
        pre_skip = int.from_bytes((encoder.extradata or b"")[10:12], "little")  # RFC 7845, section 5.1
        return Packets([bytes(packet) for packet in packets], len(audio), pre_skip)

    def decode(self, encoded: Packets) -> np.ndarray:
        decoder = self._context(av.Codec("libopus", "r"))
        frames = [frame for payload in encoded.payloads for frame in decoder.decode(av.Packet(payload))]
        return encoded.trim(from_pcm16(np.concatenate([frame.to_ndarray()[0] for frame in frames])))

    def bits(self, encoded: Packets) -> int:
        return 8 * sum(map(len, encoded.payloads))

    def _context(self, codec: av.Codec) -> av.AudioCodecContext:
        context = av.CodecContext.create(codec)
        assert isinstance(context, av.AudioCodecContext)
        context.sample_rate, context.layout = self.sample_rate, av.AudioLayout("mono")
        return context
