"""What the commands can write. No NumPy here: `lilac --help` lists these."""

from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import TypeVar

from lilac_codec.errors import OutputError
from lilac_codec.files.endpoints import Endpoint, output_name
from lilac_codec.files.walk import AUDIO_SUFFIXES, TOKEN_SUFFIXES


class TokenFormat(str, Enum):
    """The kinds of token file."""

    LILAC = "lilac"
    NPY = "npy"


class EncodeFormat(str, Enum):
    """What `lilac encode` writes: token files, or a folder of shards."""

    LILAC = "lilac"
    NPY = "npy"
    PARQUET = "parquet"


class AudioFormat(str, Enum):
    """The kinds of decoded file. The lossy ones are for sharing, and do not keep the tokens."""

    WAV = "wav"
    FLAC = "flac"
    MP3 = "mp3"
    OPUS = "opus"
    M4A = "m4a"

    @property
    def is_lossy(self) -> bool:
        return self not in {AudioFormat.WAV, AudioFormat.FLAC}


class SampleFormat(str, Enum):
    """`AUTO` is the narrowest of the others that keeps every token."""

    AUTO = "auto"
    INT16 = "int16"
    INT24 = "int24"
    FLOAT32 = "float32"

    @property
    def bits(self) -> int:
        return int(self.value[-2:])

    @property
    def label(self) -> str:
        return "32-bit float" if self is SampleFormat.FLOAT32 else f"{self.bits}-bit"


class RawFormat(str, Enum):
    """Samples without a header, by FFmpeg's names: signed, unsigned or float; the bits; little- or big-endian."""

    S16LE = "s16le"
    S16BE = "s16be"
    S24LE = "s24le"
    S24BE = "s24be"
    S32LE = "s32le"
    S32BE = "s32be"
    F32LE = "f32le"
    F32BE = "f32be"
    F64LE = "f64le"
    F64BE = "f64be"
    S8 = "s8"
    U8 = "u8"
    MULAW = "mulaw"
    ALAW = "alaw"

    @property
    def width(self) -> int:
        """Bytes in a sample."""
        return int(self.value[1:3]) // 8 if self.value.endswith("e") else 1

    @property
    def label(self) -> str:
        return f"raw {self.value}"


Format = TypeVar("Format", TokenFormat, AudioFormat)


def choose_format(kind: type[Format], target: Endpoint, asked: Format | None) -> Format:
    """The format that was asked for, else the one that the suffix names, else the first."""
    name = output_name(target)
    suffix = Path(name).suffix.lower()
    named = next((member for member in kind if suffix == f".{member.value}"), None)
    if named is None and suffix in AUDIO_SUFFIXES | TOKEN_SUFFIXES:
        *others, last = (f".{member.value}" for member in kind)
        choices = f"{', '.join(others)} or {last}"
        raise OutputError(f"{name}: this command does not write {suffix} files; name a {choices} file")
    if named and asked and named != asked:
        raise OutputError(f"{name}: the name says {named.value} but --format says {kind(asked).value}; change one")
    return kind(asked or named or next(iter(kind)))


def sample_formats(audio_format: AudioFormat, asked: SampleFormat) -> list[SampleFormat]:
    """The sample formats to try, narrowest first."""
    if audio_format.is_lossy:
        if asked is not SampleFormat.AUTO:
            raise OutputError(f"{audio_format.name} has no sample format to choose; leave out --sample-format")
        return [SampleFormat.FLOAT32]
    possible = [SampleFormat.INT16, SampleFormat.INT24] + [SampleFormat.FLOAT32] * (audio_format is AudioFormat.WAV)
    if asked is SampleFormat.AUTO:
        return possible
    if asked not in possible:
        raise OutputError("FLAC holds no floats; write a WAV file, or use --sample-format int24")
    return [asked]
