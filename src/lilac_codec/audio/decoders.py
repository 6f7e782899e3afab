"""A packet to samples. A decoder raises `ValueError` or one of FFmpeg's errors if the packet is damaged."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import av
import numpy as np

from lilac_codec.audio.events import Sound

# Gives the timestamp of the first sample, in the track's time base, and the sound.
Decoder = Callable[[Any], tuple[int | None, list[Sound]]]

_CHECKED = {"flac", "ac3", "eac3", "wavpack", "tta", "tak"}  # FFmpeg tests their checksums only if asked
_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
_AMR = {"amrnb": (8000, 8), "amrwb": (16000, 9)}  # the rate, and the first type of frame that holds no speech
_OPUS_RATES = 8000, 12000, 16000, 24000, 48000
_OPUS_LONGEST = 5760  # samples in a packet


def decoder_for(context: Any, container: str) -> Decoder:
    """For a track's codec context, in a container with this FFmpeg name."""
    head = context.extradata or b""
    if container == "ogg" and head[:8] == b"OpusHead" and head[18:19] == b"\0" and _libopus():  # mono or stereo
        return _opus_decoder(head)
    context.thread_count = 1  # threads would report an error some packets late
    if context.name in _CHECKED:
        context.options = {"err_detect": "crccheck+explode"}
    amr = _AMR.get(context.name)

    def decode(packet: Any) -> tuple[int | None, list[Sound]]:
        if amr and packet.size:
            if (head := bytes(packet)[0]) >> 3 & 15 >= amr[1]:  # a pause, which FFmpeg refuses
                return packet.pts, [Sound(np.zeros((amr[0] // 50, 1), "f4"), amr[0])]
            if not head:
                raise ValueError("not an AMR frame")
        frames = context.decode(packet)
        return frames[0].pts if frames else None, [_sound(frame) for frame in frames]

    return decode


def _sound(frame: Any) -> Sound:
    """The values of FFmpeg's own conversion. That is slower, and loses one Ctrl-C in ten."""
    channels, name = frame.layout.nb_channels, frame.format.name
    if channels >= 8 and name.endswith("p"):  # some versions of PyAV crash on so many planes
        (frame,), name = av.AudioResampler("flt", frame.layout, frame.rate).resample(frame), "flt"
    dtype = np.dtype(_TYPES[name.removesuffix("p")])
    if channels > 1 and name.endswith("p"):
        values = np.stack([np.frombuffer(plane, dtype, frame.samples) for plane in frame.planes], 1)
    else:
        values = np.frombuffer(frame.planes[0], dtype, frame.samples * channels).reshape(-1, channels)
    samples = values.astype("f4")
    if dtype.kind != "f":
        samples *= np.float32(2.0 ** (1 - 8 * dtype.itemsize))
    return Sound(samples - 1 if dtype.kind == "u" else samples, frame.rate)


@cache
def _libopus() -> ctypes.CDLL | None:
    """The one that PyAV has loaded, unless its FFmpeg was built without."""
    bundled = Path(av.__file__).parents[1].glob("av.libs/libopus-*")  # Windows does not search a library's imports
    library = ctypes.CDLL(str(next(bundled, av._core.__file__)))
    return library if hasattr(library, "opus_decode_float") else None


def _opus_decoder(head: bytes) -> Decoder:
    """Ogg Opus at the rate that was recorded (RFC 7845). FFmpeg gives only 48 kHz, which changes 6% of the tokens."""
    library: Any = _libopus()
    channels, pre_skip, recorded, gain = struct.unpack_from("<BHIh", head, 9)
    rate = next((rate for rate in _OPUS_RATES if 0 < recorded <= rate), 48000)
    step, scale = 48000 // rate, np.float32(10 ** (gain / 5120))  # timestamps count at 48 kHz
    state = ctypes.create_string_buffer(library.opus_decoder_get_size(channels))
    buffer = (ctypes.c_float * (_OPUS_LONGEST * channels))()
    samples, unwanted = np.frombuffer(buffer, "f4").reshape(-1, max(channels, 1)), pre_skip // step
    if library.opus_decoder_init(state, rate, channels):
        raise ValueError("not an Opus header")

    def decode(packet: Any) -> tuple[int | None, list[Sound]]:
        nonlocal unwanted
        if not packet.size:
            return None, []
        if (count := library.opus_decode_float(state, bytes(packet), packet.size, buffer, _OPUS_LONGEST, 0)) < 0:
            raise ValueError("not an Opus packet")
        first, unwanted = min(unwanted, count), max(unwanted - count, 0)
        kept = samples[first : min(count, (packet.duration or _OPUS_LONGEST) // step)]  # the last packet is cut short
        return None if packet.pts is None else packet.pts + first * step, [Sound(kept * scale, rate)][: len(kept)]

    return decode
