"""The chunks of a `.lilac` file, as bytes. Neither side seeks, so a pipe is as good as a file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from io import BufferedIOBase
from typing import NamedTuple

from lilac_codec.bitstream.crc import CHECKSUM, checksum, is_valid, mend_byte
from lilac_codec.bitstream.header import HEADER_SIZE, TAGS_SIZE, Header, damaged, parse_header
from lilac_codec.bitstream.tags import parse_tags
from lilac_codec.errors import FormatError, OutputError
from lilac_codec.files.endpoints import READ_SIZE


class Writer:
    """Turns payloads, as they come, into the bytes of a file that follow its header."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._number = 0
        self._payload = b""

    def push(self, part: bytes, completes: bool) -> bytes:
        """More of a payload, and whether it `completes` a full chunk."""
        self._payload += part
        if not completes:
            return part
        mark, seed = self._header.mark, self._header.seed(self._number, last=False)
        end = mark + checksum(self._payload + mark, seed)
        self._number, self._payload = self._number + 1, b""
        return part + end

    def finish(self, part: bytes, samples: int) -> bytes:
        """The end of the file, from the rest of the last payload."""
        if (length := self._header.length_bytes(samples)) is None:
            raise OutputError("a .lilac file holds 500 days at most; split the recording")
        end = part + length + self._header.mark
        return end + checksum(self._payload + end, self._header.seed(self._number, last=True))


class Piece(NamedTuple):
    """A chunk's payload, or None for a lost span."""

    payload: bytes | None
    frames: int
    complete: bool = True  # or else it is only the start of a payload


class Reader:
    """Reads the header at once, and the frames through `pieces()`. Any damage raises `FormatError`."""

    def __init__(self, stream: BufferedIOBase, name: str) -> None:
        self.name = name
        self.header, tagged = parse_header(stream.read(HEADER_SIZE), name)
        self.samples: int | None = None  # the true length at 24 kHz, known once all pieces are read
        self.size = HEADER_SIZE  # bytes that have passed their checksums
        self._stream = stream
        self._buffer = b""
        self._number = 0
        if tagged:
            block = stream.read(TAGS_SIZE.size)
            block += stream.read(tags_size(block) - len(block))
            if not (tags := tags_in(block)):
                cut = "cut short (truncated) or " * (len(block) < tags_size(block))
                raise damaged(name, f"{cut}damaged in its tags")
            self.header, self.size = replace(self.header, tags=tags), HEADER_SIZE + len(block)

    def pieces(self, *, live: bool = False) -> Iterator[Piece]:
        """All chunks in order. `live` also gives the start of each as it arrives, before its checksum can be tested."""
        header = self.header
        while data := self._stream.read1(READ_SIZE):
            self._buffer += data
            while (end := header.chunk_end(self._buffer)) <= len(self._buffer):
                valid = is_valid(self._buffer[:end], header.seed(self._number, last=False))
                # A mark makes the checksum's place certain. Without one, this may yet be the last chunk.
                if len(self._buffer) < end + header.trailer_size and not (valid and header.compressed):
                    break
                if not (valid and is_full(header, self._buffer[:end])):
                    raise self._damage(header.chunk_frames)
                yield Piece(header.payload(self._buffer[:end], last=False), header.chunk_frames)
                self._buffer, self._number, self.size = self._buffer[end:], self._number + 1, self.size + end
            if live:
                yield unfinished(header, self._buffer)
        frames = last_frames(header, self._number, self._buffer)
        if frames is None or not is_valid(self._buffer, header.seed(self._number, last=True)):
            raise self._damage(frames)
        self.samples, self.size = header.ending(self._buffer)[0], self.size + len(self._buffer)
        yield Piece(header.payload(self._buffer, last=True), frames)

    def _damage(self, frames: int | None) -> FormatError:
        """What is wrong with the chunk of `frames` that starts the buffer; None if it is not shaped like a last one."""
        header, number = self.header, self._number
        chunk = self._buffer[: header.chunk_size + 2 * HEADER_SIZE]
        end = min(header.chunk_end(chunk), len(chunk))

        def time(frames: int) -> str:
            return f"{(number * header.chunk_frames + frames) / header.layout.frame_rate:.1f} s"

        if (joint := max(chunk.find(header.start(tagged=tagged)) for tagged in (False, True))) >= 0:
            fault = f"another .lilac file follows at byte {self.size + joint}"
        elif header.compressed and end < len(chunk) and is_valid(chunk[:end], header.seed(number, last=True)):
            fault = f"damaged at its end: more bytes follow, from byte {self.size + end}"
        elif (
            frames is None
            and (mended := mend_byte(chunk, header.seed(number, last=True)))
            and last_frames(header, number, mended[1]) is not None
        ):
            fault = f"damaged at byte {self.size + mended[0]}, in its last chunk"
        elif frames is None:
            fault = f"cut short (truncated) after {time(0)}, or its end is overwritten"
        else:
            place = f"bytes {self.size} to {self.size + end - 1}"
            fault = f"damaged between {time(0)} and {time(frames)} (wrong checksum for {place})"
        return damaged(self.name, fault)


def tags_size(block: bytes) -> int:
    """Of the block of tags that starts so."""
    return TAGS_SIZE.size + int.from_bytes(block[: TAGS_SIZE.size], "little") + CHECKSUM.size


def tags_in(block: bytes) -> dict[str, str] | None:
    """None if it is damaged."""
    intact = is_valid(block) and len(block) == tags_size(block)
    return parse_tags(block[TAGS_SIZE.size : -CHECKSUM.size]) if intact else None


def unfinished(header: Header, start: bytes) -> Piece:
    """The start of a chunk, without what may be the trailer. A compressed payload tells where its own frames end."""
    if header.compressed:
        return Piece(start.partition(header.mark)[0], 0, complete=False)
    return Piece(start[: -header.trailer_size][: header.payload_size(header.chunk_frames)], 0, complete=False)


def is_full(header: Header, chunk: bytes) -> bool:
    """Whether it has the shape of a full chunk."""
    return len(chunk) == header.chunk_end(chunk) and chunk.endswith(header.mark, 0, -CHECKSUM.size)


def last_frames(header: Header, number: int, chunk: bytes) -> int | None:
    """The frames of a last chunk, if the length that it states fits its number and its size."""
    _, stated, frames = header.ending(chunk)
    if header.compressed:
        fits = header.trailer_size < len(chunk) and is_full(header, chunk)
    else:
        fits = len(chunk) == header.payload_size(frames) + header.trailer_size
    return frames if fits and stated == number else None


def scan(stream: BufferedIOBase, name: str) -> Reader:
    """Test every checksum of a file. The result has its header, its size and its true length."""
    reader = Reader(stream, name)
    for _ in reader.pieces():
        pass
    return reader
