"""Uncompressed samples, after a header or without one.

FFmpeg would hold a live WAV back for 64 kB, and trust a length that its recorder never got to correct.
"""

from __future__ import annotations

import io
import re
from collections.abc import Generator
from functools import cache

import numpy as np
import soundfile

from lilac_codec.audio.events import Cut, Event, Flaw, Part, Sound, Start
from lilac_codec.audio.headers import Header, chunks
from lilac_codec.audio.source import Source
from lilac_codec.files.formats import RawFormat
from lilac_codec.files.signatures import HEADER_KINDS, HEADER_SIZE, kind_of, search_header, tag_size

_ONE_BYTE = {RawFormat.S8: "PCM_S8", RawFormat.U8: "PCM_U8", RawFormat.MULAW: "ULAW", RawFormat.ALAW: "ALAW"}
_USUAL_CHUNKS = {b"LIST", b"id3 ", b"ID3 ", b"cue ", b"bext", b"iXML", b"JUNK", b"_PMX"}
_PADDING_BYTES = 1 << 15  # zeros up to a disk's cluster
_STRAY_BYTES = 256  # so few after the stated end are a writer's slip, and no audio


def read_raw(source: Source, raw: RawFormat, rate: int, channels: int, skip: float) -> Part:
    """All of the input. Reading may begin up to `skip` seconds in."""
    stride = raw.width * channels
    length = source.size() // stride if source.is_file else 0
    skipped = min(int(skip * rate), length)
    yield Start(rate, channels, length / rate or None, skipped=skipped)
    end = yield from _sounds(source, skipped * stride, None, (), raw, rate, channels)
    if end % stride:
        yield Cut()
    return end


def read_samples(source: Source, header: Header, raw: RawFormat, skip: float) -> Part:
    """What follows a header, whose size is only a hint. Reading may begin up to `skip` seconds in."""
    kind, start, size, _, rate, channels = header
    stride = raw.width * channels
    per_second, available = max(stride * rate, 1), source.size() - start if source.is_file else 0
    skipped = min(int(skip * rate), available // stride)
    if skipped and not skipped * stride < size <= available:
        skipped = min(skipped, true_size(source, header) // stride)
    yield Start(rate, channels, (size or available) / per_second or None, available / per_second or None, skipped)
    end = start + skipped * stride
    if end < start + size:
        end = yield from _sounds(source, end, start + size, (kind,), raw, rate, channels)
    if end >= start + size and _goes_on(source, start + size, kind, stated=bool(size)):
        end = yield from _sounds(source, end - (end - start) % stride, None, (kind, "info"), raw, rate, channels)
        if size:
            extra = (end - start - size) / per_second
            yield Flaw(f"its header leaves out the last {extra:.1f} s before {{at}}; that was read too")
    # A program may join whole files and put one more header before them all.
    if end + stride <= start + size and not (end == start and source.holds(end + 1)):
        yield Cut((start + size - end) / per_second)
    return after_chunks(source, end, kind)


def true_size(source: Source, header: Header) -> int:
    """The bytes of samples that follow a header, whatever it states. It waits for the end of a pipe."""
    kind, start, size, *_ = header
    is_right = start + size <= source.size() and not _goes_on(source, start + size, kind, stated=bool(size))
    return size if is_right else source.find(start, (kind, "info")) - start


def after_chunks(source: Source, position: int, kind: str) -> int:
    """After any chunks that follow the samples. Writers differ in whether they pad the chunk before."""
    while True:
        for place in (position, position + 1):
            name, body, size = next(chunks(source, place, kind), (b"", 0, 0))
            is_name = re.fullmatch(rb"[A-Za-z_(][\w )]{3}", name) and not kind_of(source.read(place, 12))
            if is_name and (name in _USUAL_CHUNKS or (size < 1 << 24 and source.holds(body + size))):
                position = body + size
                break
        else:
            return position


def _goes_on(source: Source, position: int, kind: str, *, stated: bool) -> bool:
    """Whether samples follow, rather than a chunk or, after a `stated` length, a tag, padding or another file."""
    if after_chunks(source, position, kind) > position:
        return False
    if not stated:
        return True
    following = source.read(position, _PADDING_BYTES + 1)
    is_padding = len(following) <= (_STRAY_BYTES if any(following) else _PADDING_BYTES)
    is_other = tag_size(following) or search_header(following[:HEADER_SIZE], HEADER_KINDS) in {0, 1}
    return not (is_padding or is_other)


def _sounds(
    source: Source, position: int, stop: int | None, ends: tuple[str, ...], raw: RawFormat, rate: int, channels: int
) -> Generator[Event, None, int]:
    """The samples up to `stop`, or to a header of a kind in `ends`. It returns the position that it got to."""
    stride, held = raw.width * channels, b""
    for piece in source.pieces(position, ends):
        data = piece if stop is None else piece[: stop - position]
        position, held = position + len(data), held + data
        source.advance(position)
        if whole := len(held) // stride * stride:
            yield Sound(_floats(held[:whole], raw).reshape(-1, channels), rate)
            held = held[whole:]
        if position == stop:
            break
    return position


def _floats(data: bytes, raw: RawFormat) -> np.ndarray:
    if raw in _ONE_BYTE:
        return _byte_values(raw)[np.frombuffer(data, np.uint8)]
    order = "<" if raw.value.endswith("le") else ">"
    if raw.value.startswith("f"):
        with np.errstate(all="ignore"):  # what is not finite is refused later, with its position
            return np.frombuffer(data, f"{order}f{raw.width}").astype("f4")
    if raw.width != 3:
        return np.frombuffer(data, f"{order}i{raw.width}").astype("f4") * np.float32(2 ** (1 - 8 * raw.width))
    padded = np.zeros((len(data) // 3, 4), np.uint8)
    padded[:, slice(1, 4) if order == "<" else slice(3)] = np.frombuffer(data, np.uint8).reshape(-1, 3)
    return padded.view(f"{order}i4").ravel().astype("f4") * np.float32(2**-31)


@cache
def _byte_values(raw: RawFormat) -> np.ndarray:
    every_byte = io.BytesIO(bytes(range(256)))
    return soundfile.read(every_byte, dtype="f4", format="RAW", subtype=_ONE_BYTE[raw], samplerate=1, channels=1)[0]
