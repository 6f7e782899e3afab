"""Mono WAV, FLAC and raw PCM, a block at a time."""

from __future__ import annotations

import errno
import io
import os
import struct
from collections.abc import Iterable
from functools import cache
from typing import IO

import numpy as np
import soundfile

from lilac_codec.audio.headers import FLOAT, PCM, UNSET_SIZE
from lilac_codec.files.endpoints import Write
from lilac_codec.files.formats import RawFormat, SampleFormat
from lilac_codec.layout import SAMPLE_RATE

_IN_WAV = {
    SampleFormat.INT16: RawFormat.S16LE,
    SampleFormat.INT24: RawFormat.S24LE,
    SampleFormat.FLOAT32: RawFormat.F32LE,
}
_INFO = {  # each tag's name in a WAV file
    "title": b"INAM",
    "artist": b"IART",
    "album": b"IPRD",
    "date": b"ICRD",
    "track": b"ITRK",
    "genre": b"IGNR",
    "copyright": b"ICOP",
    "comment": b"ICMT",
}
_LAWS = {RawFormat.MULAW: "ULAW", RawFormat.ALAW: "ALAW"}


def as_raw(stored: SampleFormat | RawFormat) -> RawFormat:
    return _IN_WAV[stored] if isinstance(stored, SampleFormat) else stored


def as_stored(samples: np.ndarray, sample_format: SampleFormat | RawFormat) -> np.ndarray:
    """The float32 samples that a reader of the file will get: rounded and clipped, unless they are floats.

    µ-law and A-law are made from 16 bits, and so lose more than this.
    """
    raw = as_raw(sample_format)
    if raw.value.startswith("f"):
        return samples
    scale = 2.0 ** (15 if raw in _LAWS else min(8 * raw.width - 1, 24))  # float32 holds no finer steps
    return np.rint(samples * scale).clip(-scale, scale - 1) / scale


def pcm_bytes(block: np.ndarray, stored: SampleFormat | RawFormat) -> bytes:
    """Samples that came from `as_stored`, without a header."""
    raw = as_raw(stored)
    big_endian = raw.value.endswith("be")
    if raw.value.startswith("f"):
        return block.astype(f"{'>' if big_endian else '<'}f{raw.width}").tobytes()
    whole = (block * 2.0**31).astype("<i4")
    if raw in _LAWS:
        return _law_table(raw)[(whole >> 16) + 2**15].tobytes()
    top = whole.view(np.uint8).reshape(-1, 4)[:, -raw.width :]
    return (top ^ 0x80 if raw is RawFormat.U8 else top[:, ::-1] if big_endian else top).tobytes()


@cache
def _law_table(law: RawFormat) -> np.ndarray:
    """The G.711 byte of each 16-bit value, from the lowest up."""
    file = io.BytesIO()
    soundfile.write(file, np.arange(-(2**15), 2**15).astype(np.int16), 8000, _LAWS[law], format="RAW")
    return np.frombuffer(file.getvalue(), np.uint8)


def write_wav(
    write: Write,
    blocks: Iterable[np.ndarray],
    stored: SampleFormat,
    length: int | None,
    tags: dict[str, str],
    rate: int = SAMPLE_RATE,
) -> None:
    """Write blocks that came from `as_stored`, without seeking. With no `length`, the header leaves it unset."""
    write(wav_header(stored, length, tags, rate))
    for block in blocks:
        write(pcm_bytes(block, stored))
    if length and length * stored.bits // 8 % 2:
        write(b"\0")


def wav_header(stored: SampleFormat, length: int | None, tags: dict[str, str], rate: int = SAMPLE_RATE) -> bytes:
    """All that precedes the samples; RF64 if they need more than 4 GB."""
    width, floats = stored.bits // 8, stored is SampleFormat.FLOAT32
    form = struct.pack("<HHIIHH", FLOAT if floats else PCM, 1, rate, rate * width, width, stored.bits)
    chunks = _chunk(b"fmt ", form + bytes(2 * floats))
    if floats and length is not None:
        chunks += _chunk(b"fact", struct.pack("<I", min(length, UNSET_SIZE)))
    if info := b"".join(_chunk(_INFO[name], tags[name].encode() + b"\0") for name in _INFO if name in tags):
        chunks += _chunk(b"LIST", b"INFO" + info)
    kind, total, size = b"RIFF", UNSET_SIZE, UNSET_SIZE
    if length is not None:
        size = length * width
        total = len(b"WAVE") + len(chunks) + 8 + size + size % 2
        if total >= UNSET_SIZE:
            long_sizes = struct.Struct("<QQQI")
            chunks = _chunk(b"ds64", long_sizes.pack(total + 8 + long_sizes.size, size, length, 0)) + chunks
            kind, total, size = b"RF64", UNSET_SIZE, UNSET_SIZE
    return kind + struct.pack("<I", total) + b"WAVE" + chunks + b"data" + struct.pack("<I", size)


def _chunk(kind: bytes, body: bytes) -> bytes:
    return kind + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def write_flac(
    file: IO[bytes],
    blocks: Iterable[np.ndarray],
    stored: SampleFormat,
    length: int,
    tags: dict[str, str],
    rate: int = SAMPLE_RATE,
) -> None:
    """Write `length` samples that came from `as_stored`, to a new file on disk."""
    if not length:
        file.write(_empty_flac(stored, tags, rate))
        return
    try:
        with soundfile.SoundFile(_handle(file), "w", rate, 1, f"PCM_{stored.bits}", format="FLAC") as flac:
            for name in filter(tags.get, _INFO):
                setattr(flac, "tracknumber" if name == "track" else name, tags[name])
            for block in blocks:
                flac.write((block * 2**31).astype(np.int32))
        # libsndfile does not report a write that fails while it closes the file.
        complete = len(soundfile.read(_handle(file), start=length - 1)[0]) == 1
    except (soundfile.SoundFileError, AssertionError):  # soundfile asserts that all samples were written
        complete = False
    if not complete:
        raise OSError(errno.ENOSPC, "the disk is full or failing")


def _handle(file: IO[bytes]) -> int | str:
    """For libsndfile to use and close. Through a file object it would swallow Ctrl-C; Windows shares no descriptors."""
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    return file.name if os.name == "nt" else os.dup(file.fileno())


def _empty_flac(stored: SampleFormat, tags: dict[str, str], rate: int) -> bytes:
    """Only the stream information and the tags; libsndfile would leave a file of no bytes."""
    form = struct.pack(">HH6xQ16x", 4096, 4096, rate << 44 | (stored.bits - 1) << 36)
    lines = [f"{name}={value}".encode() for name, value in tags.items()]
    comments = struct.pack("<II", 0, len(lines)) + b"".join(struct.pack("<I", len(line)) + line for line in lines)
    return b"fLaC\0\0\0\x22" + form + b"\x84" + len(comments).to_bytes(3, "big") + comments
