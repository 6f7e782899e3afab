"""The one way in: a file or a pipe is one part after another, and each goes to a reader by its content."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator
from contextlib import suppress

import soundfile

from lilac_codec.audio.events import BLOCK_VALUES, Cut, Event, Flaw, Part, Sound, Start
from lilac_codec.audio.headers import CHUNKED, UNSET_SIZE, Header, read_header
from lilac_codec.audio.pcm import after_chunks, read_raw, read_samples, true_size
from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.audio.source import Source
from lilac_codec.audio.window import Window
from lilac_codec.errors import UnreadableError
from lilac_codec.files import signatures
from lilac_codec.files.signatures import HEAD_SIZE, HEADER_KINDS, HEADER_SIZE, TOKEN_KINDS, kind_of, tag_size

_SLACK_BYTES = 256  # so few between or after parts hold no audio worth a warning
_UNKNOWN_BYTES = 1 << 26  # of a pipe that shows no format, before it is given up


def read_parts(source: Source, options: ReadOptions, skip: Callable[[], float]) -> Generator[Event, None, None]:
    """All the audio. `skip` tells how many seconds a part may pass over.

    What is unreadable raises `UnreadableError` at the start, and later is a `Flaw`.
    """
    head = source.read(0, HEAD_SIZE)
    kind = kind_of(head)
    if options.raw and not (kind and signatures.search_header(source.read(0, HEADER_SIZE), HEADER_KINDS) == 0):
        # Samples may begin with any few bytes, but not with a tar's header.
        _refuse_archive(source, source.is_file, only="tar")
        yield from read_raw(source, options.raw, options.rate or 0, options.channels or 1, skip())
        return
    if not head:
        raise UnreadableError("is empty (0 bytes), not audio; check what wrote it")
    if kind in TOKEN_KINDS:
        raise UnreadableError(f"is a .{kind} file, not audio; `lilac decode` turns tokens into audio")
    _refuse_archive(source, source.is_file or not kind)  # live audio is not kept waiting
    position = yield from _read_part(source, _after_tags(source, 0), options.track, skip())
    if options.raw:
        yield Flaw("has a header, which was followed in place of --raw")
    while source.holds((position := _after_tags(source, position)) + 1):
        if kind_of(source.read(position, HEAD_SIZE)) in signatures.AUDIO_KINDS:
            with suppress(UnreadableError):
                position = max((yield from _read_part(source, position, options.track, skip())), position + 1)
                continue
        end = source.find(position + 5, HEADER_KINDS)
        if end - position > _SLACK_BYTES and source.read(end, 8) != b"APETAGEX":  # a tag with only a footer
            yield Flaw(f"{end - position:,} bytes at {{at}} are no audio that can be read, and were left out")
        position = end


def _refuse_archive(source: Source, look: bool, only: str | None = None) -> None:
    """A reader would find the recordings inside, and join them with the bytes between."""
    kind = signatures.archive_kind(source.read(0, signatures.ARCHIVE_HEAD_SIZE)) if look else None
    if kind and only in {None, kind}:
        remedy = "pass --format parquet for a row of each" if kind in {"tar", "Parquet"} else "unpack it"
        remedy += ", or pass --format parquet if it holds a tar" * (kind in {"gzip", "bzip2", "xz"})
        raise UnreadableError(f"is an archive ({kind}), not one recording; {remedy}")


def _after_tags(source: Source, position: int) -> int:
    """After any tags here, and after zeros that lead to a header or to the end."""
    while True:
        while source.read(position, 3) in {b"ID3", b"TAG", b"APE"} and (size := tag_size(source.read(position, 24))):
            position += size
        after = position
        while (data := source.some(after, 1 << 12)) and not data.strip(b"\0"):
            after += len(data)
        after += len(data) - len(data.lstrip(b"\0"))
        head = source.read(after, HEAD_SIZE)
        if after == position or (head and not (kind_of(head) or tag_size(head))):
            return position
        position = after


def _read_part(source: Source, start: int, track: int | None, skip: float) -> Part:
    kind = kind_of(source.read(start, HEAD_SIZE))
    if kind in CHUNKED:
        header = read_header(source, start, kind)
        if header.raw:
            return (yield from read_samples(source, header, header.raw, skip))
        if end := (yield from _read_compressed(source, start, header)):
            return end
    if kind == "sphere" and re.search(rb"(?<!pcm),embedded", source.read(start, 1024)):
        raise UnreadableError("is NIST SPHERE with a compression that only sph2pipe reads; run `sph2pipe -f wav` on it")
    from lilac_codec.audio import ffmpeg  # PyAV is slow to import, and WAV does without

    if not kind and (name := ffmpeg.probe(source, start)) in ffmpeg.LIVE:
        kind = name
    if not (kind or source.is_file or name) and source.holds(start + _UNKNOWN_BYTES):
        raise UnreadableError
    if kind in {None, "rifx", "voc", "svx"} and source.read(start, 1) != b"\xff":  # its MP3 decoder prints complaints
        window = Window(source, start, ("wav", "voc"), sized=True)
        if (yield from _read_by_libsndfile(window)):
            return start + window.tell()
    return (yield from ffmpeg.read_container(source, start, kind, track, skip))


def _read_compressed(source: Source, start: int, header: Header) -> Part:
    """Such as a voice recorder's ADPCM, whose WAV header is given the true size. It returns 0 if FFmpeg must try."""
    size = true_size(source, header)
    window = Window(source, start, (header.kind,), sized=True)
    if header.kind == "wav" and size < UNSET_SIZE:
        window.patch = header.start - 4, size.to_bytes(4, "little")
    if not (yield from _read_by_libsndfile(window)):
        return 0
    if size < header.size:
        yield Cut()
    return after_chunks(source, header.start + (size if header.kind == "wav" else header.size or size), header.kind)


def _read_by_libsndfile(window: Window) -> Generator[Event, None, bool]:
    """It knows formats of the field that FFmpeg does not, such as HTK. It returns whether this is one."""
    with window:
        try:
            file = window.call(_Forward, window)
        except soundfile.SoundFileError:
            return False
        try:
            if file.subtype.startswith("MPEG"):
                return False
            yield Start(file.samplerate, file.channels, guessed=file.frames / file.samplerate)
            left, step = file.frames, BLOCK_VALUES // file.channels  # asked for more, it would read past its end
            while left > 0 and len(block := window.call(file.read, min(left, step), "float32", always_2d=True)):
                left -= len(block)
                yield Sound(block, file.samplerate)
        except soundfile.SoundFileError:
            yield Cut()
        finally:
            window.call(file.close)  # Ctrl-C in the middle of closing would leave a freed handle, to be freed again
        return True


class _Forward(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile otherwise seeks after every read, which restarts lossy decoders and fails in a cut file.
        return False
