"""The one way in: each part of a file or a pipe goes to the reader that its content calls for."""

from __future__ import annotations

import re
from collections.abc import Generator
from contextlib import closing, suppress

from lilac_codec.audio.readers.base import Comment, Cut, Event, Flaw, Gap, Part, Sound, Start, UnreadableError
from lilac_codec.audio.readers.body import read_body
from lilac_codec.audio.readers.frames import framing_at, read_amr, read_frames
from lilac_codec.audio.readers.framing import ADTS, MPEG
from lilac_codec.audio.readers.headers import aiff_header, au_header, caf_header, sphere_header
from lilac_codec.audio.readers.ogg import read_ogg
from lilac_codec.audio.readers.sndfile import open_sndfile, read_by_library
from lilac_codec.audio.readers.span import Span, next_header
from lilac_codec.audio.readers.tags import is_padding, skip_tags, skip_zeros
from lilac_codec.audio.readers.tape import Tape
from lilac_codec.audio.readers.view import View
from lilac_codec.audio.readers.wav import wav_header
from lilac_codec.files.signatures import ARCHIVE_HEAD_SIZE, HEAD_SIZE, TOKEN_KINDS, archive_kind, kind_of

_HEADERS = {
    **dict.fromkeys(("wav", "rifx", "w64"), wav_header),
    **{"aiff": aiff_header, "caf": caf_header, "au": au_header, "sphere": sphere_header},
}
_SLACK_BYTES = 256  # so few between or after parts hold no audio worth a warning
_FRAME_BYTES = 1 << 11  # of MP3 or AAC, at most
_PROBE_BYTES = 1 << 13
_TAG_SLACK_BYTES = 1 << 20  # a tag with a picture may state too small a size
_UNKNOWN_BYTES = 1 << 26  # of a pipe that shows no format, before it is given up
_LOST_END_SECONDS = 2  # if another part follows, an end as short as this was damaged rather than never written


def read_parts(tape: Tape) -> Generator[Event, None, None]:
    """All the audio. What is unreadable raises `UnreadableError` at the start, and later is a `Flaw`."""
    head = tape.read(0, HEAD_SIZE)
    if not head:
        raise UnreadableError("is empty (0 bytes), not audio; check what wrote it")
    if (kind := kind_of(head)) in TOKEN_KINDS:
        raise UnreadableError(f"is a .{kind} file, not audio; `lilac decode` turns tokens into audio")
    if tape.is_file or not (kind or framing_at(tape, 0)):  # live audio is not kept waiting
        refuse_archive(archive_kind(tape.read(0, ARCHIVE_HEAD_SIZE)))
    position = skip_tags(tape, 0)
    if position and (note := re.search(rb"lilac_samples=[ -~]*", tape.read(0, min(position, 1 << 16)))):
        yield Comment(note[0].decode())
    position, missing = yield from _heard(_known_part(tape, position) or _unknown_part(tape, position))
    while tape.holds((position := skip_tags(tape, position)) + 1):
        if part := _known_part(tape, position):
            if 0 < missing <= _LOST_END_SECONDS:
                yield Gap(missing)
            try:
                end, missing = yield from _heard(part)
                position = max(end, position + 1)
                continue
            except UnreadableError:
                missing = 0
        elif framing_at(tape, after := skip_zeros(tape, position)):
            position = after
            continue
        end = next_header(tape, position + 8) or tape.size()
        if end - position > _SLACK_BYTES and not is_padding(tape, position, end):
            if _is_sndfile(tape, position, end - position):
                with suppress(UnreadableError):
                    after, missing = yield from _heard(read_by_library(Span(tape, position, end=end), position))
                    position = max(after, position + 1)
                    continue
            yield Flaw(f"{end - position:,} bytes at {{at}} are no audio that can be read, and were left out")
        position = end


def refuse_archive(kind: str | None) -> None:
    """A reader would find the recordings inside, and join them with the bytes between."""
    if kind:
        remedy = "pass --format parquet for a row of each" if kind in {"tar", "Parquet"} else "unpack it"
        remedy += ", or pass --format parquet if it holds a tar" * (kind in {"gzip", "bzip2", "xz"})
        raise UnreadableError(f"is an archive ({kind}), not one recording; {remedy}")


def _heard(part: Part) -> Generator[Event, None, tuple[int, float]]:
    """A part, if it is more than damage. It returns its end, and the seconds that were cut from that."""
    heard, lost, missing = False, None, 0.0
    with closing(part):
        while True:
            try:
                event = next(part)
            except StopIteration as stop:
                if lost is not None:
                    raise UnreadableError from None
                return stop.value, missing
            if isinstance(event, Gap) and not heard:
                lost = (lost or 0) + event.seconds
                continue
            if isinstance(event, Sound) and not heard:
                heard = True
                yield Start(event.rate, event.samples.shape[1])  # a header can be wrong, as in HE-AAC
                if lost is not None:
                    yield Gap(lost)
                lost = None
            elif isinstance(event, Cut):
                missing = event.missing
            yield event


def _known_part(tape: Tape, start: int) -> Part | None:
    head = tape.read(start, HEAD_SIZE)
    kind = kind_of(head)
    if kind in _HEADERS:
        return _headed(tape, start, kind)
    if kind == "ogg":
        return read_ogg(tape, start)
    if kind == "amr" and head.startswith((b"#!AMR\n", b"#!AMR-WB\n")):
        return read_amr(tape, start)
    if kind in {"voc", "svx"}:
        return read_by_library(_up_to_a_header(tape, start), start)
    if kind in {None, "mp3", "aac"}:
        framing = framing_at(tape, start)
        return read_frames(tape, start, framing) if framing else None
    # PyAV is slow to import, and WAV does without.
    from lilac_codec.audio.readers.avi import read_avi
    from lilac_codec.audio.readers.ffmpeg import LIVE_FORMATS, read_container
    from lilac_codec.audio.readers.flac import read_flac
    from lilac_codec.audio.readers.matroska import read_matroska
    from lilac_codec.audio.readers.mp4 import read_mp4

    if kind == "flac":
        return read_flac(tape, start)
    if kind == "matroska":
        return read_matroska(tape, start)
    if kind == "mp4":
        return read_mp4(tape, start)
    if kind == "avi":
        return read_avi(tape, start)
    if kind in TOKEN_KINDS or kind == "ac3":  # its two bytes prove little
        return None
    first = start
    while kind == "wavpack" and tape.read(first + 20, 4) == bytes(4):  # a block of no samples
        first += 8 + int.from_bytes(tape.read(first + 4, 4), "little")
    span = Span(tape, first + HEAD_SIZE, kind)
    return read_container(span, start, live=kind in LIVE_FORMATS)


def _headed(tape: Tape, start: int, kind: str) -> Part:
    return (yield from read_body(tape, start, _HEADERS[kind](tape, start), kind))


def _unknown_part(tape: Tape, start: int) -> Part:
    """A first part with no signature: a rare format, a stream from its middle, or anything after a faulty tag."""
    if (start or not any(tape.read(0, HEAD_SIZE))) and (part := _part_after_padding(tape, start)):
        return (yield from part)
    from lilac_codec.audio.readers.ffmpeg import LIVE_FORMATS, probe, read_container

    framing = framing_at(tape, start, _FRAME_BYTES)
    if framing and not _is_sndfile(tape, start, _PROBE_BYTES):
        return (yield from read_frames(tape, start, framing))
    name = probe(Span(tape, start), start)
    if name in LIVE_FORMATS:
        return (yield from read_container(Span(tape, start, name), start, live=True))
    is_endless = not (name or tape.is_file) and tape.holds(start + _UNKNOWN_BYTES)
    if _is_sndfile(tape, start, _UNKNOWN_BYTES if is_endless else tape.size()):
        return (yield from read_by_library(_up_to_a_header(tape, start), start))
    if is_endless:
        raise UnreadableError
    if name in {"mp3", "aac"}:
        if not start:
            yield Flaw("does not begin with audio, so its start may be lost")
        return (yield from read_frames(tape, start, MPEG if name == "mp3" else ADTS))
    # A demuxer takes another file for more packets. Some formats keep their source's header near their start.
    end = next_header(tape, start + _PROBE_BYTES) if name else None
    return (yield from read_container(Span(tape, start, end=end), start))


def _part_after_padding(tape: Tape, start: int) -> Part | None:
    position = skip_tags(tape, skip_zeros(tape, start, start + _TAG_SLACK_BYTES))
    if (part := _known_part(tape, position)) or framing_at(tape, position, _FRAME_BYTES):
        return part
    header = next_header(tape, position, start + _TAG_SLACK_BYTES)
    return _known_part(tape, header) if header else None


def _up_to_a_header(tape: Tape, start: int) -> Span:
    return Span(tape, start, end=next_header(tape, start + HEAD_SIZE) or tape.size())


def _is_sndfile(tape: Tape, start: int, size: int) -> bool:
    """By its first `size` bytes."""
    if tape.read(start, 1) == b"\xff":  # libsndfile would try MP3, whose decoder prints its complaints
        return False
    span = Span(tape, start, end=start + size if tape.holds(start + size) else tape.size())
    with View(span, start) as view:
        if file := open_sndfile(view):
            with file:
                return file.format != "MP3"
    return False
