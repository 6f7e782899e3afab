"""What a file is, by its first bytes."""

from __future__ import annotations

import re
from pathlib import Path

MAGIC = b"LILC"
NPY_MAGIC = b"\x93NUMPY"
HEAD_SIZE = 12  # less than any audio file has, so a live pipe is not kept waiting

_SIGNATURES = {
    "wav": rb"(RIFF|RF64|BW64)....WAVE",
    "flac": rb"fLaC",
    "ogg": rb"OggS",
    "aiff": rb"FORM....AIF[FC]",
    "caf": rb"caff\x00\x01",
    "au": rb"\.snd\x00|dns\..\x00",
    "rifx": rb"RIFX....WAVE",
    "w64": rb"riff\x2e\x91",
    "sphere": rb"NIST_1A",
    "voc": rb"Creative Voi",
    "svx": rb"FORM....(8SVX|16SV)",
    "mp3": rb"ID3[\x02-\x04]|\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]",
    "mp4": rb"....ftyp(?!hei|avi[fs]|mif1|msf1|crx )|\x00...(moov|mdat|wide)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "asf": rb"\x30\x26\xb2\x75",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "ac3": rb"\x0b\x77",
    "amr": rb"#!AMR",
    "wavpack": rb"wvpk",
    "ape": rb"MAC .\x0f",
    "tta": rb"TTA1",
    "avi": rb"RIFF....AVI ",
    "flv": rb"FLV\x01",
    "mpeg": rb"\x00\x00\x01\xba",
    "mpegts": rb"\x47\x40[\x00\x11][\x10-\x1f]\x00",
    "lilac": re.escape(MAGIC),
    "npy": NPY_MAGIC,
}
_PATTERNS = {kind: re.compile(signature, re.DOTALL) for kind, signature in _SIGNATURES.items()}
TOKEN_KINDS = frozenset({"lilac", "npy"})
AUDIO_KINDS = frozenset(_SIGNATURES) - TOKEN_KINDS

ARCHIVE_HEAD_SIZE = 512
_ARCHIVES = {
    "tar": rb".{257}ustar(\x0000|  \x00)|[^\x00].{99}([ 0-7]{6,7}[ \x00]{1,2}){3}[ 0-7]{11}[ \x00]",
    "Parquet": rb"PAR1",
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04",
    "7z": rb"7z\xbc\xaf\x27\x1c",
    "RAR": rb"Rar!\x1a\x07",
    "Arrow": rb"ARROW1\x00\x00|\xff{4}...\x00\x10\x00\x00\x00\x00\x00\x0a\x00",
    "cpio": rb"07070[127][0-9A-Fa-f]{64}",
}


def kind_of(head: bytes) -> str | None:
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.match(head)), None)


def kind_of_file(path: Path) -> str | None:
    try:
        with path.open("rb", buffering=0) as file:
            return kind_of(file.read(HEAD_SIZE))
    except OSError:
        return None


def archive_kind(head: bytes) -> str | None:
    """What holds other files, by its first `ARCHIVE_HEAD_SIZE` bytes."""
    return next((kind for kind, signature in _ARCHIVES.items() if re.match(signature, head, re.DOTALL)), None)


def archive_kind_of_file(path: Path) -> str | None:
    try:
        with path.open("rb", buffering=0) as file:
            return archive_kind(file.read(ARCHIVE_HEAD_SIZE))
    except OSError:
        return None
