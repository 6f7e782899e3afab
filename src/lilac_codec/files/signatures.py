"""What a file is, by its first bytes."""

from __future__ import annotations

import re
from collections.abc import Iterable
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

# What shows where a joined file begins. These are long enough not to turn up by chance in the middle of audio.
# Each is some fixed bytes and a pattern for what follows them.
_HEADERS = {
    "wav": (b"RIFF", rb"(?<!riffRIFF)....WAVE"),  # FLAC may keep its source's header, in a block named `riff`
    "rf64": (b"RF64", rb"(?<!riffRF64)....WAVEds64"),
    "w64": (b"riff", rb"\x2e\x91\xcf\x11"),
    "aiff": (b"FORM", rb"....AIF[FC]"),
    "caf": (b"caff", rb"\x00\x01\x00\x00desc"),
    "au": (b".snd", rb"\x00\x00......\x00\x00\x00"),
    "sphere": (b"NIST", rb"_1A\n"),
    "voc": (b"Crea", rb"tive Voice"),
    "flac": (b"fLaC", rb"[\x00\x80]\x00\x00\x22"),
    "ogg": (b"OggS", rb"\x00\x02\x00{8}"),
    "amr": (b"#!AM", rb"R(-WB)?\n"),
    "matroska": (b"\x1a\x45\xdf\xa3", rb".{1,8}\x42[\x82\x86]"),
    "asf": (b"\x30\x26\xb2\x75", rb"\x8e\x66\xcf\x11"),
    "avi": (b"RIFF", rb"....AVI LIST"),
    "flv": (b"FLV\x01", rb".\x00\x00\x00\x09"),
    "mp4": (b"ftyp", rb"[ -~]{4}\x00\x00"),  # after four bytes of size
    "id3": (b"ID3", rb"[\x02-\x04]\x00.[\x00-\x03][\x00-\x7f]{3}[A-Z\x00]{3}"),
    "id3v1": (b"TAG", rb"[^\x01-\x1f]{122}"),
    "apetag": (b"APET", rb"AGEX"),
    "info": (b"LIST", rb"...\x00(INFO|adtl)"),  # a WAV file's tags
}
_HEADER_PATTERNS = {kind: re.compile(re.escape(magic) + rest, re.DOTALL) for kind, (magic, rest) in _HEADERS.items()}
HEADER_KINDS = tuple(kind for kind in _HEADERS if kind not in {"id3v1", "info"})
HEADER_SIZE = 128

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


def search_header(data: bytes, kinds: Iterable[str]) -> int | None:
    """The place of the first header of one of these kinds."""
    matches = ((kind, _HEADER_PATTERNS[kind].search(data)) for kind in kinds)
    return min((match.start() - 4 * (kind == "mp4") for kind, match in matches if match), default=None)


def may_end_in_header(data: bytes, kinds: Iterable[str]) -> bool:
    """Whether it takes more bytes to rule out such a header. Only then is a live pipe worth waiting for."""
    tail, magics = data[-HEADER_SIZE:], (_HEADERS[kind][0] for kind in kinds)
    return any(magic in tail or tail.endswith((magic[:1], magic[:2], magic[:3])) for magic in magics)


def tag_size(head: bytes) -> int:
    """The bytes of an ID3 or APE tag that begins with `head`, its first 24; else 0."""
    if re.match(rb"(?s)ID3[\x02-\x04]..[\x00-\x7f]{4}", head):
        footer = 10 * (head[3] == 4 and bool(head[5] & 0x10))
        return 10 + sum(byte << 7 * index for index, byte in enumerate(reversed(head[6:10]))) + footer
    if head.startswith(b"APETAGEX") and len(head) >= 24:
        return 32 + int.from_bytes(head[12:16], "little") * bool(head[23] & 0x20)  # a footer lacks that flag
    return 128 * head.startswith(b"TAG")


def archive_kind(head: bytes) -> str | None:
    """What holds other files, by its first `ARCHIVE_HEAD_SIZE` bytes."""
    return next((kind for kind, signature in _ARCHIVES.items() if re.match(signature, head, re.DOTALL)), None)


def archive_kind_of_file(path: Path) -> str | None:
    try:
        with path.open("rb", buffering=0) as file:
            return archive_kind(file.read(ARCHIVE_HEAD_SIZE))
    except OSError:
        return None
