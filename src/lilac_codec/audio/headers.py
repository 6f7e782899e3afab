"""Where WAV, Wave64, AIFF and CAF keep their samples, and in which format. All four are a list of chunks."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from lilac_codec.audio.source import Source
from lilac_codec.errors import UnreadableError
from lilac_codec.files.formats import RawFormat

PCM, FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
UNSET_SIZE = 0xFFFFFFFF
# The place of the first chunk, a chunk's name and size, their alignment, and the bytes that a size counts twice.
CHUNKED = {
    "wav": (12, "<4sI", 2, 0),
    "w64": (40, "<4s12xQ", 8, 24),
    "aiff": (12, ">4sI", 2, 0),
    "caf": (8, ">4sQ", 1, 0),
}
_IN_WAV = {PCM: "s{}le", FLOAT: "f{}le", 6: "alaw", 7: "mulaw"}
_IN_AIFF = dict.fromkeys((b"", b"none", b"twos", b"in24", b"in32"), "s{}be")
_IN_AIFF |= {b"sowt": "s{}le", b"fl32": "f32be", b"fl64": "f64be", b"raw ": "u8", b"alaw": "alaw", b"ulaw": "mulaw"}
_MAX_CHUNKS = 1 << 14  # zeros read as endless empty ones


class Header(NamedTuple):
    kind: str
    start: int  # of the samples
    size: int  # in bytes, as stated; 0 if that is unset
    raw: RawFormat | None  # None: compressed
    rate: int
    channels: int


def chunks(source: Source, position: int, kind: str) -> Iterator[tuple[bytes, int, int]]:
    """Each one's name, the position of its body, and its size."""
    _, layout, alignment, counted = CHUNKED[kind]
    while len(head := source.read(position, struct.calcsize(layout))) == struct.calcsize(layout):
        name, size = struct.unpack(layout, head)
        position, size = position + len(head), max(size - counted, 0)
        yield name, position, size
        position += size + -size % alignment


def read_header(source: Source, start: int, kind: str) -> Header:
    found: dict[bytes, bytes] = {}
    for name, position, size in islice(chunks(source, start + CHUNKED[kind][0], kind), _MAX_CHUNKS):
        if name in {b"data", b"SSND"} and (form := found.get(b"fmt ") or found.get(b"COMM") or found.get(b"desc")):
            break
        found[name] = source.read(position, min(size, 64))
    else:
        raise UnreadableError(f"its {kind.upper()} header is damaged or cut off; export it again")
    if size == UNSET_SIZE and b"ds64" in found:  # RF64
        size = int.from_bytes(found[b"ds64"][8:16], "little")
    # Writers to a pipe leave all ones, or about 2³¹ (SoX, ALSA and GStreamer).
    if 2**32 - 64 <= size < 2**32 or size >= 2**63 - 64 or min(abs(size - 2**31), abs(size - 0x7F000000)) <= 2**16:
        size = 0
    lead = 8 + int.from_bytes(source.read(position, 4), "big") if kind == "aiff" else 4 * (kind == "caf")
    return Header(kind, position + lead, max(size - lead, 0), *_format(kind, form))


def _format(kind: str, form: bytes) -> tuple[RawFormat | None, int, int]:
    """The format of the samples, their rate, and the channels."""
    padded = form.ljust(32, b"\0")
    if kind == "aiff":
        channels, _, bits, exponent, mantissa = struct.unpack_from(">HIHHQ", padded)
        rate = mantissa >> min(max(16383 + 63 - exponent, 0), 64)  # an 80-bit float
        coding, stride = _IN_AIFF.get(form[18:22].lower(), ""), None
    elif kind == "caf":
        exact, name, flags, stride, _, channels, bits = struct.unpack_from(">d4s5I", padded)
        rate = round(exact) if 0 < exact < 2**32 else 0
        coding = "sf"[flags & 1] + ("{}le" if flags & 2 else "{}be") if name == b"lpcm" else ""
    else:
        tag, channels, rate, _, stride, bits, inner_tag = struct.unpack_from("<HHIIHH8xH", padded)
        coding = _IN_WAV.get(inner_tag if tag == _EXTENSIBLE else tag, "")
    coding = coding.format(8 * -(-bits // 8))
    if coding.startswith("s8"):
        coding = "s8" if kind in {"aiff", "caf"} else "u8"
    is_plain = coding in list(RawFormat) and channels and stride in {None, channels * RawFormat(coding).width}
    return RawFormat(coding) if is_plain else None, rate, channels
